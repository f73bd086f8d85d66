"""Message adapters, bags, and map and parameter files."""
