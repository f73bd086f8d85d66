# One robot of the MRCLAM recordings (Leung, Halpern, Barfoot and Liu, UTIAS).
# Its odometry is commanded speed, so it is poor; its camera reads bar codes.
/**:
  ros__parameters:
    sensors: [markers]
    odometry:
      along_per_meter: 0.1
      across_per_meter: 0.03
      yaw_per_meter: 0.15
      yaw_per_radian: 0.15
    markers:
      topic: detections
      range_stddev: 0.15
      bearing_stddev: 0.02
      # The robot follows a command about a quarter of a second late.
      time_offset: -0.25
