"""The grid as tables and in per unit, and its validation. Nothing here reads a file."""
