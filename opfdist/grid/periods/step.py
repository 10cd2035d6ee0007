"""The `step` to which a profile is coarsened."""

import re
from typing import Any

_STEP = re.compile(r"([0-9]{1,6}(?:\.[0-9]{1,6})?) ?(min|h|d)")
_SECONDS = {"min": 60, "h": 3600, "d": 86400}


def step_seconds(step: Any) -> int | None:
    """Return the length of a step such as "30min" or "1h", or None if it is no such text."""
    match = _STEP.fullmatch(step.strip().lower()) if isinstance(step, str) else None
    return (round(float(match[1]) * _SECONDS[match[2]]) or None) if match else None
