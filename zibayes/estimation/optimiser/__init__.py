"""The search for the MLE and the MAP estimate, with or without random terms."""
