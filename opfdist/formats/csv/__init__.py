"""CSV tables: those that users write, and those of a result."""
