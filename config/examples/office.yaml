# An indoor robot with a 2-D laser, mapping walls and corners.
/**:
  ros__parameters:
    sensors: [laser]
    odometry:
      along_per_meter: 0.035
      across_per_meter: 0.015
      yaw_per_meter: 0.022
      yaw_per_radian: 0.035
    laser:
      topic: scan
      features: [lines, corners]
      range_stddev: 0.05
      bearing_stddev: 0.015
      max_range: 12.0
      beam_stddev: 0.02
      line_stddev: 0.012
      min_line_length: 0.4
