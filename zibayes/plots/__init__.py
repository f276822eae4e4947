"""Pictures, drawn from tables. matplotlib is imported only when one is asked for."""
