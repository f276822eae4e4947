"""Independence Metropolis proposals, and the part of warm-up that fits them to the posterior."""
