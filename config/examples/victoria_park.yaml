# The truck of the Victoria Park recording (Guivant and Nebot, ACFR Sydney): trunks found by a
# laser, with no ids, and a GPS receiver that states no covariance. `sensors: [trees]` withholds it.
/**:
  ros__parameters:
    sensors: [trees, gps]
    trees:
      topic: detections
    gps:
      topic: gps/fix
