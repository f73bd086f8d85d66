"""Reading and repairing bags."""
