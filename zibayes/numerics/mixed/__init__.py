"""Random effects b = root @ u, with u standard normal, and the likelihood with u integrated out.

`covariances.py` says which effects there are. `marginal.py` is the likelihood, and the other files are its steps.
`stages.py` joins quadrature and Laplace's method where there are several factors.
"""
