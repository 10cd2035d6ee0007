"""What changes from period to period, and the readers of profiles, ramp limits and storage tables."""
