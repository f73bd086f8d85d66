"""The live nodes: the only code that imports rclpy."""
