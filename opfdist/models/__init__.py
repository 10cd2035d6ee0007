"""The equations, stated once, in Pyomo."""
