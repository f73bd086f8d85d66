# The laser-equipped robot of "Lost in the Woods" (Tim Barfoot's group, UTIAS).
/**:
  ros__parameters:
    sensors: [markers]
    markers:
      topic: detections
      # Its errors persist, so the noise is not lowered while driving.
      range_stddev: 0.03
      bearing_stddev: 0.026
      # Driving shows 0.17 s and 4.7 degrees between the laser and the odometry, but not whose
      # fault that is. Most of it is the odometry's.
      mount_correction: [0.0, 0.0, 0.0]
      time_offset: -0.05
