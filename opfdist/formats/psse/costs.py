"""Generators' cost curves from a PSS/E OPF file (.rop), which is read by position as a RAW file is."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, warn
from opfdist.formats.psse.buses import joined
from opfdist.formats.psse.records import Lines, Records
from opfdist.formats.text import read_text
from opfdist.grid.costs import Cost, PiecewiseLinear, Polynomial
from opfdist.grid.grid import Grid
from opfdist.words import listed

# The sections in the file's order, with the fields of those that are used.
_SECTIONS = {
    "bus voltage": "",
    "adjustable bus shunt": "",
    "bus load": "",
    "adjustable bus load": "",
    "generator dispatch": "bus genid disp dsptbl",
    "active power dispatch": "tbl pmax pmin fuelcost ctyp status ctbl",
    "generator reserve": "",
    "reactive capability": "",
    "adjustable branch reactance": "",
    "piecewise linear cost": "ltbl label npairs",
    "piecewise quadratic cost": "qtbl label cost npairs",
    "polynomial cost": "pltbl label cost costlin costquad costexp expn",
}
_POLYNOMIAL, _PIECEWISE_LINEAR, _PIECEWISE_QUADRATIC = 1, 2, 3  # values of CTYP
_HIGHEST_DEGREE = 6
_SAME_MW = 1e-9


class UnitCosts(NamedTuple):
    rows: Array  # positions in the Grid's gen table
    curves: list[Cost]
    notes: list[str]


def read_costs(path: str | Path, grid: Grid) -> UnitCosts:
    """Return the curves of the grid's units that the file lists. Their limits stay those of the case."""
    source = str(path)
    sections, points, unused = _parse(Lines(read_text(path, comment="@!"), source))
    units, tables = sections["generator dispatch"], sections["active power dispatch"]
    if not len(units):
        raise InputError(f"{source}: the file has no generator dispatch data.")
    table_rows = _look_up(units, "dsptbl", tables, "tbl", np.ones(len(units), bool))
    curves = _table_curves(sections, points, np.isin(np.arange(len(tables)), table_rows))
    keys = joined(units.integers("bus", None), units.texts("genid", "1"))
    rows = _unit_rows(units, keys, grid)

    # A table's curve is that of all its units together, which share the output by DISP.
    weights = units.numbers("disp", 1.0)
    weights = np.where(weights > 0, weights, 1.0)
    shares = weights / np.bincount(table_rows, weights)[table_rows]
    fuel = tables.numbers("fuelcost", 1.0)
    unit_curves = [
        _scaled(curves[table], float(share), float(fuel[table]))
        for table, share in zip(table_rows, shares, strict=True)
    ]
    notes = []
    if absent := [key for key, row in zip(keys, rows, strict=True) if row < 0]:
        notes.append(f"{Path(source).name} has costs for machines that the case lacks: {listed(absent)}.")
    if unused:
        notes.append(f"Of {Path(source).name}, only the costs are used, and not its data on: {listed(unused)}.")
    for note in notes:
        warn(note)
    return UnitCosts(rows[rows >= 0], [curve for curve, row in zip(unit_curves, rows, strict=True) if row >= 0], notes)


def _parse(lines: Lines) -> tuple[dict[str, Records], Records, list[str]]:
    """Return the sections, the points of all piecewise linear curves, and the titles of the data that are not used."""
    sections = {title: Records(lines.source, title, [fields.split()]) for title, fields in _SECTIONS.items()}
    points = Records(lines.source, "piecewise linear cost", [["x", "y"]])
    lines.record()  # the modification code
    for title, records in sections.items():
        for first_line in lines.section(title):
            fields = _without_label(lines, first_line) if title.endswith("cost") else first_line
            records.add(lines.number, fields)
            if title.startswith("piecewise"):
                for _ in range(lines.count(fields, _SECTIONS[title].split().index("npairs"), "NPAIRS")):
                    point = lines.continuation("a cost curve")
                    if title == points.title:
                        points.add(lines.number, point)
    unused = [title for title, records in sections.items() if len(records) and not _SECTIONS[title]]
    while (rest := lines.record()) is not None:
        if len(rest) > 1:
            return sections, points, [*unused, "reserves, flows or other constraints"]
    return sections, points, unused


def _without_label(lines: Lines, fields: list[str]) -> list[str]:
    """A curve's label may have blanks and no quotes, as in: 1, LINEAR 1, 10."""
    parts = lines.current.split(",", 2)
    is_bare = len(parts) == 3 and parts[0].strip() == fields[0] and not parts[1].strip().startswith(("'", '"'))
    return [fields[0], "", *lines.split(parts[2].strip())] if is_bare else fields


def _look_up(records: Records, name: str, tables: Records, key: str, where: Array) -> Array:
    """Return the row of `tables` that each record names."""
    numbers, wanted = tables.integers(key, None), records.integers(name)
    row_of = {number: row for row, number in enumerate(numbers.tolist())}
    is_repeated = np.array([row_of[number] != row for row, number in enumerate(numbers.tolist())], bool)
    tables.refuse(is_repeated, key, "is {}, as in a later table", numbers)
    rows = np.array([row_of.get(number, -1) for number in wanted.tolist()], int)
    records.refuse(where & (rows < 0), name, f"is {{}}, and there is no such {tables.title} table", wanted)
    return rows


def _table_curves(sections: dict[str, Records], points: Records, is_used: Array) -> dict[int, Cost]:
    """Return the curve of each dispatch table that is used, by its row."""
    tables, linear, polynomial = (
        sections[title] for title in ("active power dispatch", "piecewise linear cost", "polynomial cost")
    )
    kind = tables.integers("ctyp", _POLYNOMIAL, range(1, 4))
    tables.refuse(
        is_used & (kind == _PIECEWISE_QUADRATIC), "ctyp", "is 3, and piecewise quadratic costs are not modelled"
    )
    curves: dict[int, Cost] = {}
    for code, records, key, made in (
        (_POLYNOMIAL, polynomial, "pltbl", _polynomials(polynomial)),
        (_PIECEWISE_LINEAR, linear, "ltbl", _piecewise(linear, points)),
    ):
        rows = _look_up(tables, "ctbl", records, key, is_used & (kind == code))
        curves |= {table: made[rows[table]] for table in np.flatnonzero(is_used & (kind == code)).tolist()}
    return curves


def _polynomials(records: Records) -> list[Cost]:
    """COST + COSTLIN·P + COSTQUAD·P² + COSTEXP·P^EXPN."""
    further, degree = records.numbers("costexp"), records.numbers("expn")
    is_whole = np.isin(degree, range(_HIGHEST_DEGREE + 1))
    records.refuse(
        (further != 0) & ~is_whole, "expn", f"is {{}}, but must be whole, from 0 to {_HIGHEST_DEGREE}", degree
    )
    terms = np.zeros((len(records), _HIGHEST_DEGREE + 1))
    terms[:, :3] = np.column_stack([records.numbers(name) for name in ("cost", "costlin", "costquad")])
    terms[np.arange(len(records)), np.where(is_whole, degree, 0).astype(int)] += further
    return [Polynomial(tuple(np.trim_zeros(term, "b").tolist()) or (0.0,)) for term in terms]


def _piecewise(records: Records, points: Records) -> list[Cost]:
    """A point may be repeated, as it is for a unit without a range."""
    counts = np.abs(records.integers("npairs"))
    records.refuse(counts == 0, "npairs", "is 0, so the curve has no point")
    power, cost = points.numbers("x", None), points.numbers("y", None)
    starts, rise = np.cumsum(counts) - counts, np.diff(power, prepend=0.0)
    rise[starts] = np.inf
    points.refuse(rise < -_SAME_MW, "", "the points must be in rising order of MW, but {} follows a larger one", power)
    curves: list[Cost] = []
    for start, count in zip(starts, counts, strict=True):
        breakpoints = [(float(power[at]), float(cost[at])) for at in range(start, start + count) if rise[at] > _SAME_MW]
        curves.append(PiecewiseLinear(tuple(breakpoints)) if len(breakpoints) > 1 else Polynomial((breakpoints[0][1],)))
    return curves


def _scaled(curve: Cost, share: float, fuel: float) -> Cost:
    """Return fuel·share·curve(P / share)."""
    if isinstance(curve, PiecewiseLinear):
        return PiecewiseLinear(tuple((power * share, cost * share * fuel) for power, cost in curve.points))
    return Polynomial(
        tuple(coefficient * fuel * max(share, 1e-9) ** (1 - n) for n, coefficient in enumerate(curve.coefficients))
    )


def _unit_rows(units: Records, keys: list[str], grid: Grid) -> Array:
    """Return each record's position in the gen table, or -1."""
    rows_of = defaultdict(list)
    for row, key in enumerate(grid.gen["file_id"].tolist()):
        rows_of[key.upper()].append(row)
    found = [rows_of[key.upper()] for key in keys]
    if not any(found):
        raise InputError(f"{units.source}: none of its machines is in {grid.name}. A .rop file goes with a RAW case.")
    units.refuse(np.array([len(own) > 1 for own in found]), "", "the case has several machines {}", keys)
    rows = np.array([own[0] if own else -1 for own in found])
    units.refuse((rows >= 0) & (np.bincount(rows + 1)[rows + 1] > 1), "", "the machine {} is listed twice", keys)
    return rows
