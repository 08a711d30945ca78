"""What is chosen by resampling: folds, alpha, keep_prob and panels."""
