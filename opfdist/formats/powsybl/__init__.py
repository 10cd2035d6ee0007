"""CGMES and UCTE cases. pypowsybl parses them, and its tables become a Grid."""
