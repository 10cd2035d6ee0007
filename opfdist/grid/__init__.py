"""The grid as tables: its validation, readers and writer, and the named cases."""
