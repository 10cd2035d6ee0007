"""The ways to repeat a solve. Each takes something that solves, and returns something that solves."""
