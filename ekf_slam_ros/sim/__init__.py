"""A seeded robot simulator."""
