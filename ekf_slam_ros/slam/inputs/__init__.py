"""Plain records, in stamp order, in the base's plane."""
