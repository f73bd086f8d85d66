# The rover of gazebo/marker_field.sdf.
/**:
  ros__parameters:
    # The world's origin, so that the map lies on Gazebo's own coordinates.
    datum: [48.1486, 11.568, 520.0]
    sensors: [markers, gps]
    # Its wheels are as described, and its fixes do not wander: there is nothing to learn.
    calibrate: false
    odometry:
      along_per_meter: 0.01
      across_per_meter: 0.01
      yaw_per_meter: 0.005
      yaw_per_radian: 0.01
    markers:
      # The logical camera is exact; this allows for the chassis rocking.
      range_stddev: 0.03
      bearing_stddev: 0.01
    gps:
      # The bridge sends no covariance, and Gazebo's noise is white.
      position_stddev: 0.5
      wander_share: 0.0
