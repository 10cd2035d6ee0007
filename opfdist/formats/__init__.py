"""Everything that reads or writes a file: cases, tables, studies, split folders and saved results."""
