"""From formulas and a data frame to checked arrays, and the same for new data."""
