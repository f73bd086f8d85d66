# An indoor robot with a 2-D laser. Its features and its noise need no settings.
/**:
  ros__parameters:
    sensors: [laser]
    laser:
      topic: scan
