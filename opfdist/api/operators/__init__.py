"""What concerns separate operators: the worth of coordination, a feeder's range, and split folders."""
