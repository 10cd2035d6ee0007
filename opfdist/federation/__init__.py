"""Split folders, in which each region stays with its owner."""
