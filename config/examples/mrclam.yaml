# One robot of the MRCLAM recordings (Leung, Halpern, Barfoot and Liu, UTIAS).
# Its odometry is commanded speed, so it is poor; its camera reads bar codes.
/**:
  ros__parameters:
    sensors: [markers]
    markers:
      topic: detections
