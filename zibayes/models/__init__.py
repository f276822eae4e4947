"""The public model classes, and the procedures that build and refit models."""
