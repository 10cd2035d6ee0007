"""PSS/E files."""
