"""One folder for each kind of term in a formula: fixed, grouped and smooth. `kind.py` has their interface."""
