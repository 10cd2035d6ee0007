"""The annotation for NumPy arrays, and the range of the numbers that they hold."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# No quantity of a grid lies beyond these. Within them an index is exact as a float, and no product of a few overflows.
LARGEST = 1e15
SMALLEST = 1e-15
