"""Excel workbooks: a sheet in place of any CSV file, and tables written as sheets."""
