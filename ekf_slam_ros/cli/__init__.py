"""The `ekf-slam` commands."""
