"""Sample the posterior.

Every model has the same target (`target`), chain loop (`moves`, `runner`), warm-up (`warm_up`) and reruns (`run`).
A model with random terms adds its effects to the chains' positions (`random_terms`). One without them has few enough
dimensions for independent proposals (`metropolis`). `start` chooses between the two.
"""
