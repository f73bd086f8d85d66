# An indoor robot with a 2-D laser, mapping walls and corners.
/**:
  ros__parameters:
    sensors: [laser]
    laser:
      topic: scan
      features: [lines, corners]
      max_range: 12.0
