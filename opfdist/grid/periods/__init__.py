"""What changes from period to period: profiles, ramp limits and the schedule."""
