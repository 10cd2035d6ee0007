"""Penalties that grow by a factor in each round."""

from collections.abc import Iterator


def growing(first: float, factor: float | None, largest: float) -> Iterator[float]:
    """Yield a penalty for each round. One that starts above its cap stays there."""
    penalty = first
    while True:
        yield penalty
        penalty = min(penalty * (factor or 1.0), max(largest, first))
