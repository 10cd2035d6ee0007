"""The Python API: it joins grids, models, methods, runtimes and results."""
