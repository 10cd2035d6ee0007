"""The readers of profiles, ramp limits and storage tables."""
