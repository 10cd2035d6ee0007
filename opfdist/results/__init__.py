"""Results as data: figures, tables and the whole-grid check."""
