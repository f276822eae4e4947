"""A fit's quantities, distribution and simulated data, in pieces that never hold draws × rows at once."""
