"""The random effects as part of the chains' positions, and the part of warm-up that standardises them."""
