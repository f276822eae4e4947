"""Special functions that stay accurate in the tails, for arrays, compiled code and PyTensor graphs."""
