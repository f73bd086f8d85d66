"""Several robots in one state."""
