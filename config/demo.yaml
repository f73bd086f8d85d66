# The simulated robot of the `demo` scenario.
/**:
  ros__parameters:
    datum: [48.1486, 11.568, 520.0]
    sensors: [markers, gps]
    odometry:
      along_per_meter: 0.05
      across_per_meter: 0.02
      yaw_per_meter: 0.02
      yaw_per_radian: 0.05
    markers:
      range_stddev: 0.05
      bearing_stddev: 0.01
      yaw_stddev: 0.05
