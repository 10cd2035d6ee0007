"""The operations that a region's agent answers outside a method. Workers import this, so it needs no pandas."""
