# Claus Brenner's Lego robot: a small laser, in a walled arena with posts.
/**:
  ros__parameters:
    sensors: [laser]
    odometry:
      along_per_meter: 0.05
      across_per_meter: 0.03
      yaw_per_meter: 0.1
      yaw_per_radian: 0.1
    laser:
      topic: scan
      features: [cylinders, lines]
      range_stddev: 0.04
      # The scan is warped by a few degrees, so its corners are not square.
      bearing_stddev: 0.08
      line_stddev: 0.06
      # It reads the posts short.
      range_offset: 0.04
      radii: [0.03, 0.09]
      min_line_length: 0.4
