"""The range of the numbers that input may hold."""

# No quantity of a grid lies beyond these. Within them an index is exact as a float, and no product of a few overflows.
LARGEST = 1e15
SMALLEST = 1e-15
RATIOS = (0.1, 10.0)  # of a transformer; one beyond these was meant in percent, or as a position
SMALLEST_STEP = 1e-6  # of a control, in its own unit
