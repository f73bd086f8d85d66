"""The stochastic map and the filters that correct it."""
