"""Tells whether a checkpoint belongs to the problem that is to be solved."""
