# An indoor robot with a 2-D laser, mapping walls and corners.
/**:
  ros__parameters:
    sensors: [laser]
    map:
      # Two, so that a wall is mapped even when the scans are far apart.
      confirm_frames: 2
    odometry:
      along_per_meter: 0.05
      across_per_meter: 0.02
      yaw_per_meter: 0.03
      yaw_per_radian: 0.05
    laser:
      topic: scan
      features: [lines, corners]
      range_stddev: 0.05
      bearing_stddev: 0.015
      max_range: 12.0
