# The defaults that most robots need to look at. Noise and offsets are learnt while driving.
# docs/parameters.md lists everything, and `ekf-slam init BAG --out FILE` writes a file that fits
# your robot.
/**:
  ros__parameters:
    sensors: [gps, markers]
    odometry:
      topic: odom
    gps:
      topic: gps/fix
    markers:
      topic: detections
