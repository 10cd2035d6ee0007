"""Tables in CSV files and Excel workbooks: those that users write, and those of a result."""
