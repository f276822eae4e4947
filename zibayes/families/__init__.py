"""One file for each family: its parts, log density, quantities, draws and starting values."""
