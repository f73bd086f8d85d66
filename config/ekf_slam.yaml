# Nothing needs setting: inputs are discovered, and noise and offsets are learnt while driving.
# docs/reference/parameters.md lists everything, and `ekf-slam init BAG --out FILE` writes a file that fits
# your robot.
/**:
  ros__parameters:
    mode: slam
    # To keep the map, name one file twice. It need not exist yet.
    # map: {load: ~/maps/site.yaml, save: ~/maps/site.yaml}
