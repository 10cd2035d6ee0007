"""A fleet of home batteries in closed loop."""
