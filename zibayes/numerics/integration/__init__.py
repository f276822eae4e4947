"""Random effects b = root @ u, with u standard normal, and the likelihood with u integrated out.

`covariances.py` says which effects there are, and `structure.py` which entries their precision matrix has.
`marginal.py` is the likelihood: it chooses the number of nodes for `fixed_rule.py`, and takes its `hessians.py`.
That calls the integrator in `integrator.py`, which `cluster_integrator.py` extends to clusters of structural zeros.
The other files are the integrator's steps.
"""
