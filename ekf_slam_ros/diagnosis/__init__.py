"""Says what is wrong with a set-up, and whether a run can be relied on."""
