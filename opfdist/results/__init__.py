"""Tables, the whole-grid check, plots and the report."""
