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
    markers:
      topic: detections
