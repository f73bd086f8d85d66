"""Learning noise and calibration from a bag, without ground truth."""
