"""Distributed optimal power flow on Pyomo."""
