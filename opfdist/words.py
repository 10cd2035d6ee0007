"""Phrases that messages share."""

from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Any, most: int = 8) -> str:
    """Return the first items of a sequence or an array, and how many follow, for a message."""
    return ", ".join(map(shown, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def shown(value: Any) -> str:
    return f"{value:.12g}".replace("nan", "NaN") if isinstance(value, float) else str(value)[:80]
