"""Random effects that are correlated between their levels, which are times, sites or areas."""
