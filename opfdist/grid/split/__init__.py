"""A grid divided into its owners' pieces."""
