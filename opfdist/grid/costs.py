"""Cost curves, in currency an hour against MW or Mvar."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Polynomial:
    """cost(p) = Σₖ coefficients[k]·pᵏ. The constant comes first."""

    coefficients: tuple[float, ...]

    def __call__(self, power: float) -> float:
        return sum(coefficient * power**degree for degree, coefficient in enumerate(self.coefficients))


@dataclass(frozen=True, slots=True)
class PiecewiseLinear:
    """A convex curve through (power, cost) points in rising order. Its end segments extend without limit."""

    points: tuple[tuple[float, float], ...]

    def segments(self) -> list[tuple[float, float]]:
        """Return the slope and intercept of each segment; the cost is the largest of these lines."""
        lines = []
        for (p0, c0), (p1, c1) in zip(self.points, self.points[1:], strict=False):
            slope = (c1 - c0) / (p1 - p0)
            lines.append((slope, c0 - slope * p0))
        return lines

    def __call__(self, power: float) -> float:
        return max(slope * power + intercept for slope, intercept in self.segments())


Cost = Polynomial | PiecewiseLinear
