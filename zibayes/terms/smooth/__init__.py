"""Smooth terms, such as s(x)."""
