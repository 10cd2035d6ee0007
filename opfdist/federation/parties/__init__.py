"""Operators that solve together, each from its own file on its own computer. docs/federation.md describes it."""
