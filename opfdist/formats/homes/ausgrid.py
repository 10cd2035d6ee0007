"""Reads the layout of Ausgrid's Solar Home Electricity Data.

A row holds one customer's day in one category: 48 half-hourly energies in kWh, each labelled by the end of its half
hour. GC is general consumption, CL controlled load and GG gross generation, so the net load is 2·(GC + CL − GG) kW.
"""

import re

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.csv.records import MAX_CELLS
from opfdist.formats.csv.table import Table
from opfdist.formats.csv.times import NOMINAL_DAY, TimeError, parse_times
from opfdist.formats.homes.net_load import NetLoad, home_name

AUSGRID_COLUMNS = (("customer", "customer_id"), ("category", "consumption_category"))
_SIGNS = {"GC": 1.0, "CL": 1.0, "GG": -1.0}
_SLOTS = 48
_HALF_HOUR = pd.Timedelta(minutes=30)


def is_ausgrid(table: Table) -> bool:
    """One of the two columns may be missing, so that the message can say so."""
    named = ("customer" in table) + ("category" in table)
    return named == 2 or (named == 1 and bool(_clock_labels(table)))


def read_ausgrid(table: Table) -> NetLoad:
    """A customer need have no CL or GG rows. A day without GC, or without the GG that other days have, is missing."""
    energies = table.matrix(_half_hours(table), unit="kWh")
    customers, homes = pd.factorize(np.array([home_name(text) for text in table.texts("customer")], object))
    categories, dates = _categories(table), _dates(table)
    days = (dates - dates.min()).days.to_numpy()
    if (days.max() + 1) * _SLOTS * len(homes) > MAX_CELLS:
        span = f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"
        raise table.error(None, f"{len(homes)} customers from {span} make more than {MAX_CELLS:,} values")
    table.refuse(
        pd.MultiIndex.from_arrays([customers, categories, days]).duplicated(),
        lambda row: f"customer {homes[customers[row]]} already has a {categories[row]} row for {dates[row]:%Y-%m-%d}",
    )

    kw, lacking = np.zeros((days.max() + 1, len(homes), _SLOTS)), {}
    for category, sign in _SIGNS.items():
        rows, present = categories == category, np.zeros(kw.shape[:2], bool)
        kw[days[rows], customers[rows]] += 2 * sign * energies[rows]
        present[days[rows], customers[rows]] = True
        lacking[category] = ~present & (present.any(axis=0) | (category == "GC"))
    missing = lacking["GC"] | lacking["GG"]
    kw[missing] = np.nan
    assumed = int((lacking["CL"] & ~missing).sum())
    notes = [f"{table.source}: on {assumed} customer-days a CL row is absent, and counts as 0."] if assumed else []
    times = pd.date_range(dates.min(), periods=len(kw) * _SLOTS, freq=_HALF_HOUR)
    return NetLoad(table.source, times, 0.5, list(homes), kw.transpose(0, 2, 1).reshape(len(times), -1), tuple(notes))


def _clock_labels(table: Table) -> list[str]:
    return [column for column in table.others if re.match(r"\d\d?:\d\d", column)]


def _half_hours(table: Table) -> list[str]:
    labels = _clock_labels(table)
    expected = "Ausgrid's layout has 48 columns from 0:30 to 0:00, each labelled by the end of its half hour"
    if len(labels) != _SLOTS:
        raise table.error(None, f"the header has {len(labels)} times of day. {expected}")
    try:
        ends = parse_times(labels)
    except TimeError as error:
        raise table.error(None, f"the column {labels[error.position]!r} {error}") from None
    for slot, (label, end) in enumerate(zip(labels, ends, strict=True), start=1):
        if end != NOMINAL_DAY + slot * _HALF_HOUR:
            raise table.error(None, f"half hour {slot} is labelled {label}. {expected}")
    return labels


def _categories(table: Table) -> Array:
    categories = np.array([text.upper() for text in table.texts("category")], object)
    for row, category in enumerate(categories):
        if category not in _SIGNS:
            raise table.error(row, f"the category {category[:40]!r} is none of {', '.join(_SIGNS)}")
    return categories


def _dates(table: Table) -> pd.DatetimeIndex:
    try:
        dates = table.times()
    except InputError as fault:  # perhaps the dates alone leave it open, but Ausgrid puts the day first
        try:
            dates = parse_times([text.replace("/", ".") for text in table.texts("time")])
        except TimeError:
            raise fault from None
    table.refuse(dates != dates.normalize(), "the date has a time of day, but a row holds a whole day")
    return dates
