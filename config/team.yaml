# The simulated robots of the `team` scenario.
/**:
  ros__parameters:
    datum: [48.1486, 11.568, 520.0]
    robots: ["a", "b", "c"]
    odometry:
      along_per_meter: 0.05
      across_per_meter: 0.02
      yaw_per_meter: 0.02
      yaw_per_radian: 0.05
    markers:
      range_stddev: 0.05
      bearing_stddev: 0.01
      yaw_stddev: 0.05
    a:
      sensors: ["markers", "gps"]
      marker_id: "1001"
      marker_mount: [-0.1, 0.0, 3.14]
    b:
      sensors: ["markers"]
      marker_id: "1002"
      marker_mount: [-0.1, 0.0, 3.14]
    c:
      sensors: ["markers"]
      marker_id: "1003"
      marker_mount: [-0.1, 0.0, 3.14]
