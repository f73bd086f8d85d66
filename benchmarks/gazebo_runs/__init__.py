"""Real Gazebo for the tests and the scoreboard, where `ros_gz` cannot be installed."""
