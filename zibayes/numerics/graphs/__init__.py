"""From PyTensor graphs to compiled kernels, and from kernels back to PyTensor Ops."""
