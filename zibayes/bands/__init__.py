"""Simultaneous bands, which hold a whole curve at once. A new method goes in `methods.py`."""
