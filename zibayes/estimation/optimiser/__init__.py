"""The MLE and the MAP estimate."""
