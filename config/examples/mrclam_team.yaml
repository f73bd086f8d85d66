# The five robots of the MRCLAM recordings (Leung, Halpern, Barfoot and Liu, UTIAS).
# Their odometry is commanded speed, so it is poor; their cameras read bar codes, each other's too.
/**:
  ros__parameters:
    robots: [robot1, robot2, robot3, robot4, robot5]
    robot1: {marker_id: 1}
    robot2: {marker_id: 2}
    robot3: {marker_id: 3}
    robot4: {marker_id: 4}
    robot5: {marker_id: 5}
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
      # A robot follows a command about a quarter of a second late.
      time_offset: -0.25
