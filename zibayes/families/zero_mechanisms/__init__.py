"""How structural zeros join a base distribution, one way to a file. `mechanism.py` says what each declares."""
