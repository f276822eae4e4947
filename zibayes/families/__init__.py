"""Distributions of the response: a base distribution, combined with a zero mechanism."""
