"""An IMU guides each odometry step before the filter takes it, and levels the sensors."""
