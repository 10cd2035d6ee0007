"""The range of the numbers that input may hold."""

# No quantity of a grid lies beyond these. Within them an index is exact as a float, and no product of a few overflows.
LARGEST = 1e15
SMALLEST = 1e-15
