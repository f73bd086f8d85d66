# The truck of the Victoria Park recording (Guivant and Nebot, ACFR Sydney): trunks found by a
# laser, with no ids, and a GPS receiver that states no covariance.
/**:
  ros__parameters:
    sensors: [trees, gps]
    trees:
      topic: detections
      # Farther trunks fill too few beams to be placed well.
      max_range: 30.0
    gps:
      topic: gps/fix
