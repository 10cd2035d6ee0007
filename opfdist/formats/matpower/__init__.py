"""MATPOWER case files and PYPOWER dicts."""
