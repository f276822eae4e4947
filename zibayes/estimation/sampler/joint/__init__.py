"""The former place of the posterior with random terms."""
