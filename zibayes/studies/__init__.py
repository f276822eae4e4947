"""Simulation studies of estimators and bands."""
