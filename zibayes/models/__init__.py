"""The public constructors. Each reads its arguments into a specification."""
