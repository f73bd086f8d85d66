"""The sensors' errors that are rows of the state."""
