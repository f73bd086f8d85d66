"""Landmarks without ids: which is which, what a scan counts for, and the care of their map."""
