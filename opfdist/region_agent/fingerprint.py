"""Marks: single numbers that tell one set of data from another, without disclosing it.

A mark is a sum with a term for each figure, weighted by a hash of the figure's name. So the order does not count, what
is absent adds nothing, and a rounding error moves it by next to nothing. Checkpoints store marks, so a change to these
formulas needs a new version of that format.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from hashlib import blake2b
from numbers import Real
from typing import Any

import numpy as np

from opfdist.cells.assembler import GroupProblem
from opfdist.models.component import Component
from opfdist.models.components.sums import Coupled
from opfdist.problem.functions import Functions
from opfdist.problem.programme import Programme, Span, entry_name
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation

_SMALL = 1e-3  # a larger figure counts by its logarithm, so that a huge one hides no other
_INFINITE = 1e3  # what an infinite figure counts as, which is more than any finite one
_ADDRESS = re.compile(r" at 0x\w+")  # in the text of an object that serves as an index


def mark(value: Any, name: str = "") -> float:
    """Return the mark of numbers and texts, in any nest of lists, dicts and records.

    None, NaN and a record's field that has its default add nothing.
    """
    return math.fsum(_terms(value, name))


def _terms(value: Any, name: str) -> Iterator[float]:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float | Real):
        if not math.isnan(value):
            yield _weight(name) * (1 + min(max(math.asinh(float(value) / _SMALL), -_INFINITE), _INFINITE))
    elif (parts := _parts(value)) is not None:
        for key, part in parts.items():
            yield from _terms(part, f"{name}/{key}")
    elif value is not None:
        yield _weight(f"{name}={value}")


def _parts(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if is_dataclass(value):
        defaults = {field.name: field.default for field in fields(value)}
    elif hasattr(value, "_fields"):  # a named tuple
        defaults = dict.fromkeys(value._fields) | value._field_defaults
    else:
        return dict(enumerate(value)) if isinstance(value, list | tuple) else None
    return {name: getattr(value, name) for name, default in defaults.items() if getattr(value, name) != default}


def _weight(name: str) -> float:
    """Return a number of a size from 1 to 2, and of either sign, that is the same on every machine."""
    bits = int.from_bytes(blake2b(name.encode(errors="replace"), digest_size=6).digest(), "big")
    return (1 + bits / 2**48) * (1 if bits % 2 else -1)


@operation("fingerprint.users_model", On.AGENT, Effect.NONE)
def users_model_mark(agent: Agent) -> float:
    """Return the mark of what the user has written: a whole model, or what `customize` and `couple` add to ours."""
    subproblem = agent.subproblem
    if not isinstance(subproblem, GroupProblem):
        return _programme_mark(subproblem.programme())
    group = subproblem.group
    if group.customize is None and not any(isinstance(part, Coupled) for part in group.cells[0].components):
        return 0.0
    cells = [replace(cell, components=tuple(map(_without_term, cell.components))) for cell in group.cells]
    plain = replace(group, cells=cells, customize=None).build()
    return _programme_mark(subproblem.programme()) - _programme_mark(plain.programme())


def _without_term(part: Component) -> Component:
    return replace(part, term=lambda _: None) if isinstance(part, Coupled) else part


def _programme_mark(programme: Programme) -> float:
    """Mark the bounds, and the functions at a probe: a point that depends only on the variables' names and bounds."""
    variables, rows = _names(programme.variables), _names(programme.constraints)
    lower, upper = programme.entries[:2]
    share = np.full(len(lower), 0.5)
    share[list(variables)] = [abs(_weight(name)) / 2.2 for name in variables.values()]
    extraction = programme.reduced()
    with np.errstate(all="ignore"):
        nearest = np.clip(0.0, lower, upper)
        room = np.where(upper - nearest >= nearest - lower, upper, lower) - nearest
        probe = nearest + share * np.clip(room, -1, 1)
        cost, values = Functions(extraction.nlp).values(probe[extraction.columns >= 0])
    values = np.append(values, [np.nan, np.nan])[extraction.rows]  # a row that was left out has no value
    # A row without a name defines the model's term in a coupling row.
    unnamed = [value for row, value in enumerate(values.tolist()) if row not in rows]
    terms = programme.coefficients * probe[programme.coupled]
    return mark(
        {
            "cost": cost,
            "variables": {name: (lower[at], upper[at]) for at, name in variables.items()},
            "rows": {name: (*programme.rows[:2, at], values[at]) for at, name in rows.items()},
            "coupling": dict(zip(programme.coupling_rows.tolist(), terms.tolist(), strict=True)),
            "definitions": unnamed,
        }
    )


def _names(spans: Mapping[str, Span]) -> dict[int, str]:
    """Return the name of each entry of these components, by its position."""
    return {
        position: _ADDRESS.sub("", entry_name(component, key))
        for component, span in spans.items()
        for position, key in enumerate(span.keys, span.start)
    }
