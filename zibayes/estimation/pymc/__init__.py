"""The model as PyMC sees it, and its draws as ArviZ does."""
