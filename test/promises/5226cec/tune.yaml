# Tuned on miscalibrated/bag.
# Changed:
#   odometry.along_per_meter: 0.1 -> 0.0521
#   odometry.across_per_meter: 0.03 -> 0.0195
#   odometry.yaw_per_meter: 0.05 -> 0.0206
#   odometry.yaw_per_radian: 0.1 -> 0.0499
#   odometry.scale: 1.0 -> 1.0324
#   odometry.turn_scale: 1.0 -> 0.9616
#   odometry.yaw_drift_per_meter: 0.0 -> 0.00534
#   odometry.calibration_stddev: unset -> [0.0118, 0.0147, 0.003]
#   odometry.time_stddev: 0.0 -> 0.0556
#   odometry.scale_stddev: 0.0 -> 0.015
#   markers.mount: unset -> [0.2, 0.0, 0.0511]
#   markers.time_offset: 0.0 -> -0.0964
#   markers.range_stddev: 0.1 -> 0.0496
#   markers.bearing_stddev: 0.03 -> 0.00988
# The bag could not determine:
#   the overall scale, without GPS or a known map: the ranges of 'markers' are taken to be right on average, and the odometry is scaled to them
#   whether the sensor's stamps are off, or the odometry's. The sensor is corrected; if that is right, zero odometry.time_stddev
/**:
  ros__parameters:
    # Names; each has a block of its own
    sensors: ["markers"]

    odometry:
      # The `nav_msgs/Odometry` topic
      topic: "/odom"
      # Deviation gained forwards over one metre [m]
      along_per_meter: 0.0521
      # Deviation gained sideways over one metre [m]
      across_per_meter: 0.0195
      # Heading deviation gained over one metre [rad]
      yaw_per_meter: 0.0206
      # Heading deviation gained over one radian turned [rad]
      yaw_per_radian: 0.0499
      # True over reported distance, to start from
      scale: 1.0324
      # True over reported turn, likewise
      turn_scale: 0.9616
      # Turn that goes unreported, likewise [rad/m]
      yaw_drift_per_meter: 0.00534
      # How far those three may be off. Unset: 0.05, 0.1 and at least 0.01
      calibration_stddev: [0.0118, 0.0147, 0.003]
      # How far the stamps may be from the true time; widens the covariance [s]
      time_stddev: 0.0556
      # How far the overall scale may be off, without GPS or a map; widens it too
      scale_stddev: 0.015

    markers:
      # Unset: `gps/fix` for `gps`, `detections` for `markers`, or the name
      topic: "/detections"
      # `[x, y, yaw]` on the base, in place of TF [m, rad]
      mount: [0.2, 0.0, 0.0511]
      # Added to every stamp [s]
      time_offset: -0.0964
      # Range deviation at zero range [m]
      range_stddev: 0.0496
      # Bearing deviation [rad]
      bearing_stddev: 0.00988
