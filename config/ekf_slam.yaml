# The defaults that most robots need to look at. docs/parameters.md lists them all, and
# `ekf-slam init BAG --out FILE` writes a file that fits your robot.
/**:
  ros__parameters:
    sensors: [gps, markers]
    odometry:
      topic: odom
      # Standard deviation gained over one metre driven, or one radian turned.
      along_per_meter: 0.1
      across_per_meter: 0.03
      yaw_per_meter: 0.05
      yaw_per_radian: 0.1
    gps:
      topic: gps/fix
      # Used where the fixes state no covariance.
      position_stddev: 2.0
    markers:
      topic: detections
      range_stddev: 0.1
      bearing_stddev: 0.03
