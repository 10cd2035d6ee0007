"""The options that say what may move, how far and at what price."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from opfdist.errors import InputError, suggest
from opfdist.magnitudes import LARGEST, RATIOS, SMALLEST_STEP
from opfdist.options import Options, Table, option

TAP_STEP = 0.0125
USUAL_TAPS = f"0.9:1.1:{TAP_STEP}"
_KINDS = ("taps", "shifts", "shunts")


def control_kinds(control: Any) -> list[str]:
    """Return the kinds that `control` names, such as "tap". A table names none."""
    words = control.replace(",", " ").split() if isinstance(control, str) else control
    if not isinstance(words, list | tuple | set):
        return []
    named = {f"{str(word).lower().removesuffix('s')}s" for word in words}
    return [kind.removesuffix("s") for kind in _KINDS if kind in named] if named <= set(_KINDS) else []


def _require_controls(name: str, value: Any) -> None:
    if control_kinds(value) or isinstance(value, os.PathLike) or hasattr(value, "columns"):
        return
    if isinstance(value, str) and (os.path.splitext(value)[1] or os.path.exists(os.path.expanduser(value))):
        return
    hint = "".join(suggest(word, _KINDS) for word in str(value).split(",") if word not in _KINDS)
    raise InputError(f"{name} must be some of {','.join(_KINDS)}, or a CSV file, not {value!r}.{hint}")


def tap_range_of(value: Any) -> tuple[float, float, float]:
    """Return the lowest ratio, the highest and the step."""
    try:
        figures = [float(part) for part in (value.split(":") if isinstance(value, str) else value)]
    except (TypeError, ValueError):
        figures = []
    if len(figures) not in (2, 3):
        raise InputError(f"tap_range must be LOW:HIGH or LOW:HIGH:STEP, such as {USUAL_TAPS}, not {value!r}.")
    low, high, step = [*figures, TAP_STEP][:3]
    if not (RATIOS[0] <= low < high <= RATIOS[1] and SMALLEST_STEP <= step <= (high - low) * (1 + SMALLEST_STEP)):
        raise InputError(
            f"tap_range must be two rising ratios from {RATIOS[0]:g} to {RATIOS[1]:g}, with a step that fits between "
            f"them, not {low:g} to {high:g} in steps of {step:g}."
        )
    return low, high, step


def _require_amount(name: str, value: Any) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= LARGEST):
        raise InputError(f"{name} must be zero or a positive number up to {LARGEST:g}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class ControlChoice(Options):
    section = "Taps, shifts and shunts"
    control: "Table | Sequence[str]" = option(
        str, "KINDS|CSV", "Let taps,shifts,shunts move, or those that a table lists.", check=_require_controls
    )


@dataclass(frozen=True, kw_only=True)
class ControlData(ControlChoice):
    tap_range: "str | Sequence[float] | None" = option(
        str,
        "LOW:HIGH[:STEP]",
        f"The ratios of transformers that state no range. By default {USUAL_TAPS}.",
        check=lambda _, value: tap_range_of(value),
    )
    move_cost: float | None = option(
        float, "X", "The price of each step that a control moves between periods.", check=_require_amount
    )
    max_moves: float | None = option(
        float, "N", "The most steps that each control may move in a day.", check=_require_amount
    )


@dataclass(frozen=True, kw_only=True)
class Controlling(ControlData):
    discrete: bool = option(bool, "", "Put the controls on whole steps.", False)
