"""Compiled log densities: how they are called, summed over rows and cached."""
