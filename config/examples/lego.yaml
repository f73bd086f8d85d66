# Claus Brenner's Lego robot: a small laser, in a walled arena with posts.
/**:
  ros__parameters:
    sensors: [laser]
    laser:
      topic: scan
      features: [cylinders, lines]
      # It reads the posts short.
      range_offset: 0.04
      radii: [0.03, 0.09]
