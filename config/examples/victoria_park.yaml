# The truck of the Victoria Park recording (Guivant and Nebot, ACFR Sydney): trunks found by a
# laser, with no ids, and a GPS receiver that states no covariance.
/**:
  ros__parameters:
    sensors: [trees, gps]
    odometry:
      # A truck holds its course better than driving among far trunks can show.
      yaw_per_meter: 0.015
      yaw_per_radian: 0.05
    trees:
      topic: detections
      range_stddev: 0.3
      bearing_stddev: 0.02
      # Farther trunks fill too few beams to be placed well.
      max_range: 30.0
    gps:
      topic: gps/fix
