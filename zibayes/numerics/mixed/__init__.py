"""Random effects b = root @ u, with u standard normal, and the likelihood with u integrated out.

`covariances.py` says which effects there are, and `structure.py` which entries their precision matrix has.
`fixed_rule.py` is the likelihood, and `marginal.py` chooses its number of nodes. It calls one of the integrators in
`integrators.py` and `cluster_integrator.py`, and the other files are their steps.
"""
