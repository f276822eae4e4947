"""The uncertainty of any function of the parameters: its limits, bands and tests."""
