"""Which sighting belongs to which landmark, and where that puts the robot."""
