"""What is believed: robots, landmarks and their frames."""
