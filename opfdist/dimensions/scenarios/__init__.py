"""Uncertain forecasts: each scenario is a set of cells that follow one plan."""
