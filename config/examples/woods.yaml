# The laser-equipped robot of "Lost in the Woods" (Tim Barfoot's group, UTIAS).
/**:
  ros__parameters:
    sensors: [markers]
    odometry:
      along_per_meter: 0.05
      across_per_meter: 0.03
      yaw_per_meter: 0.06
      yaw_per_radian: 0.05
    markers:
      topic: detections
      range_stddev: 0.03
      bearing_stddev: 0.026
      # The odometry leads the laser.
      time_offset: -0.05
