"""The folder of a saved result or comparison."""
