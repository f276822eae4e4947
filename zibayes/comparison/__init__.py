"""Rank and test models of the same data, and set their estimates side by side."""
