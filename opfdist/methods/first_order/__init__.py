"""What ADMM and the decomposition baselines share."""
