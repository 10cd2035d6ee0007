"""Thin commands over the Python API. Nothing heavy is imported until a command runs."""

from opfdist.cli.app import main

__all__ = ["main"]
