"""The steps of the main loop, for each kind of measurement."""
