"""The folder that `split` writes: a file for each region, and a manifest with the coupling."""
