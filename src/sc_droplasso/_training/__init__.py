"""Training on arrays: sample, paths, cross-validation, calibration and the final fit."""
