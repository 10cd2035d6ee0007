"""The methods for a sharing problem, in which the coordinator sees only sums over each batch of members."""
