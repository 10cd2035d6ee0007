"""A RAW file's DC lines, each at its set-point, with the losses and the reactive power that it has there.

Voltages are in kV, currents in kA and resistances in ohms, so that powers are in MW.
"""

from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.psse.buses import Buses
from opfdist.formats.psse.injections import reactive_share
from opfdist.formats.psse.records import Records
from opfdist.formats.psse.sections import Case
from opfdist.grid.grid import make_table
from opfdist.words import listed

_BRIDGE = 3 * np.sqrt(2) / np.pi  # a six-pulse bridge's DC voltage without load, per AC line voltage
_USUAL_TAP_STEP = 0.00625
_HOLDS_CURRENT = 2  # a value of a two-terminal line's MDC
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # values of a VSC converter's TYPE
_FIXED_POWER_FACTOR = 2  # a value of its MODE


def read_dc_lines(case: Case, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    """Return the dcline table, in which each line runs from the end that sends, and the voltage set-points by bus."""
    vsc, targets = _voltage_source_lines(case, buses)
    table = pd.concat([_line_commutated_lines(case, buses), vsc])
    if names := table["name"][table["in_service"]].tolist():
        case.notes.append(f"These DC lines stay at their set-points: {listed(names)}.")
    return table.set_axis(pd.Index(np.arange(1, len(table) + 1), name="dcline")), targets


def _table(records: Records, is_on: Array, sent: Array, received: Array, **columns: Any) -> pd.DataFrame:
    names = records.texts("name")
    figures = np.array([sent, received, *(values for name, values in columns.items() if name.startswith("q_"))])
    records.refuse(
        is_on & np.isnan(figures).any(axis=0), "", "the DC line cannot carry its set-point at its DC voltage"
    )
    columns |= {"p_min_mw": sent, "p_max_mw": sent, "loss_mw": sent - received}
    columns = {
        name: values if name.endswith("_bus") else np.where(is_on, values, 0.0) for name, values in columns.items()
    }
    return make_table("dcline", np.arange(len(records)), in_service=is_on, name=names, file_id=names, **columns)


def _current(power: Array, voltage: Array, resistance: Array) -> Array:
    """Return the smaller I with (voltage + resistance·I)·I = power, or NaN if there is none."""
    return 2 * power / (voltage + np.sqrt(voltage**2 + 4 * resistance * power))


def _line_commutated_lines(case: Case, buses: Buses) -> pd.DataFrame:
    """VSCHD is the inverter's DC voltage plus RCOMP·I. A positive SETVL is sent, and a negative one arrives."""
    records = case["twotermdc"]
    mode, setting, names = records.integers("mdc", 0, range(3)), records.numbers("setvl"), records.texts("name")
    is_on = mode != 0
    scheduled, line, compounding = (
        records.positive("vschd", None, is_on),
        records.numbers("rdc"),
        records.numbers("rcomp"),
    )
    numbers = [buses.numbers(records, name) for name in ("ipr", "ipi")]
    rectifier, inverter = (
        _Converter(records, end, is_on, np.nan_to_num(np.abs(buses.stored[bus_numbers].to_numpy()), nan=1.0))
        for end, bus_numbers in zip("ri", numbers, strict=True)
    )

    def operating_point(no_load: Array, slope: Array) -> tuple[Array, Array]:
        """Return V and I at an inverter with V = no_load − slope·I."""
        current = _current(np.abs(setting), no_load, np.where(setting > 0, line, 0.0) - slope)
        current = np.where(mode == _HOLDS_CURRENT, np.abs(setting) / 1000, current)
        voltage = no_load - slope * current
        return np.where(voltage > 0, voltage, np.nan), current

    # The inverter's tap moves in whole steps. Where none gives the scheduled voltage within the range of the angle,
    # the angle stays at its limit, and the DC voltage gives way.
    wanted = operating_point(scheduled, compounding)
    angle, tap = inverter.angle_and_tap(*wanted)
    gives_way = ~inverter.lacks_data & (np.abs(tap - inverter.stored_tap) < records.numbers("stpi", _USUAL_TAP_STEP))
    voltage, current = np.where(gives_way, operating_point(*inverter.characteristic(angle)), wanted)

    sent, q_from = rectifier.power(voltage + line * current, current)
    received, q_to = inverter.power(voltage, current)
    is_strained = rectifier.is_beyond_range(voltage + line * current, current) | inverter.is_beyond_range(
        voltage, current
    )
    if strained := [names[row] for row in np.flatnonzero(is_on & is_strained)]:
        case.notes.append(
            f"No tap keeps these DC lines' angles in range, so they draw much reactive power: {listed(strained)}."
        )
    if bare := [names[row] for row in np.flatnonzero(rectifier.lacks_data | inverter.lacks_data)]:
        case.notes.append(f"These DC lines lack their converters' data, so Q follows from ANMX alone: {listed(bare)}.")
    columns: dict[str, Array] = {}
    for side, bus_numbers, q in (("from", numbers[0], q_from), ("to", numbers[1], q_to)):
        columns |= {
            f"{side}_bus": buses.at(bus_numbers, "D", names),
            f"q_{side}_min_mvar": -q,
            f"q_{side}_max_mvar": -q,
        }
    has_capacitor = is_on & ((records.numbers("xcapr") != 0) | (records.numbers("xcapi") != 0))
    case.left_out += [
        f"the commutating capacitors of the DC line {names[row]}" for row in np.flatnonzero(has_capacitor)
    ]
    return _table(records, is_on, sent, received, **columns)


class _Converter:
    """The rectifiers ("r") or the inverters ("i") of all two-terminal lines, at the AC voltages `vm`.

    With N bridges, the valve-side voltage E, and the firing or extinction angle α:
        V / N = (3√2/π)·E·cos α − (3X/π ± 2R)·I        (+ in a rectifier)
        cos(α + μ) = cos α − √2·X·I / E                (μ is the overlap)
        Q = N·(3√2/π)·E·I·(2μ + sin 2α − sin 2(α + μ)) / (4·(cos α − cos(α + μ)))
    Where N or the base voltage is missing, the power factor is (cos ANMX + cos 60°) / 2, as PowSyBl's files mean it.
    """

    def __init__(self, records: Records, end: str, is_on: Array, vm: Array) -> None:
        self._bridges, self._x = records.numbers(f"nb{end}"), records.numbers(f"xc{end}")
        self.lacks_data = is_on & ((self._bridges <= 0) | (records.numbers(f"ebas{end}") <= 0))
        is_on = is_on & ~self.lacks_data
        self._resistance = self._bridges * 2 * records.numbers(f"rc{end}") * (1 if end == "r" else -1)
        self._slope = self._bridges * 3 * self._x / np.pi + self._resistance
        valve_kv = vm * records.positive(f"ebas{end}", None, is_on) * records.positive(f"tr{end}", 1.0, is_on)
        self._untapped = self._bridges * _BRIDGE * valve_kv  # the DC voltage with α = 0, I = 0 and the tap at 1
        self.stored_tap = records.positive(f"tap{end}", 1.0, is_on)
        self._highest_tap = np.maximum(records.numbers(f"tmx{end}", 1.5), self.stored_tap)
        self._angles = np.sort(np.radians([records.numbers(f"anmn{end}"), records.numbers(f"anmx{end}")]), axis=0)

    def characteristic(self, angle: Array) -> tuple[Array, Array]:
        """Return V without load, and its fall per kA, at the stored tap."""
        return self._untapped / self.stored_tap * np.cos(angle), self._slope

    def angle_and_tap(self, voltage: Array, current: Array) -> tuple[Array, Array]:
        """The stored tap holds, unless α then leaves its range. In that case the tap moves as far as it can."""
        cosine_per_tap = (voltage + self._slope * current) / self._untapped
        angle = np.clip(np.arccos(np.clip(cosine_per_tap * self.stored_tap, 0, 1)), *self._angles)
        tap = np.minimum(np.cos(angle) / cosine_per_tap, self._highest_tap)
        return np.arccos(np.clip(cosine_per_tap * tap, 0, 1)), tap

    def is_beyond_range(self, voltage: Array, current: Array) -> Array:
        return ~self.lacks_data & (self.angle_and_tap(voltage, current)[0] > self._angles[1] + np.radians(1))

    def power(self, voltage: Array, current: Array) -> tuple[Array, Array]:
        """Return the MW that pass the AC side, and the Mvar that are drawn there."""
        angle, tap = self.angle_and_tap(voltage, current)
        ideal = self._untapped / tap
        fall = np.sqrt(2) * self._x * current * self._bridges * _BRIDGE / ideal
        ended = np.arccos(np.cos(angle) - fall)
        with_overlap = (2 * (ended - angle) + np.sin(2 * angle) - np.sin(2 * ended)) / (4 * fall)
        q = ideal * current * np.where(fall > 1e-9, with_overlap, np.sin(angle))
        p = (voltage + self._resistance * current) * current
        factor = (np.cos(self._angles[1]) + np.cos(np.pi / 3)) / 2
        return p, np.where(self.lacks_data, p * np.tan(np.arccos(factor)), q)


def _voltage_source_lines(case: Case, buses: Buses) -> tuple[pd.DataFrame, pd.Series]:
    """One converter holds the DC voltage. The other feeds its DCSET in MW into its AC bus, or draws it if negative."""
    records = case["vscdc"]

    def both(name: str, default: float = 0.0) -> Array:
        return np.array([records.numbers(f"{name}{n}", default) for n in (1, 2)])

    types = np.array([records.integers(f"type{n}", None, range(3)) for n in (1, 2)])
    is_on, names = records.is_on("mdc") & (types != 0).all(axis=0), records.texts("name")
    each, setting = np.arange(len(records)), both("dcset")
    # PowSyBl writes both powers and no DC voltage. That is clear enough, unless the line would make energy.
    has_both_powers = (types == _HOLDS_POWER).all(axis=0) & (setting.sum(axis=0) <= 0)
    is_unclear = is_on & (types[0] == types[1]) & ~has_both_powers
    for row in np.flatnonzero(is_unclear):
        case.left_out.append(f"the DC line {names[row]} (it needs one converter of type 1 and one of type 2)")
    is_on &= ~is_unclear
    holder = (types[1] == _HOLDS_DC_VOLTAGE).astype(int)
    fed, voltage = setting[1 - holder, each], setting[holder, each]
    records.refuse(
        is_on & ~has_both_powers & (voltage <= 0), "", "the DC voltage DCSET is {}, but must be above 0", voltage
    )

    # A converter loses ALOSS kW and BLOSS kW for each ampere, and at least MINLOSS kW. The current is positive
    # towards the converter that holds the power. It and the losses depend on each other only weakly.
    idle, per_ka, least, line = both("aloss") / 1000, both("bloss"), both("minloss") / 1000, records.numbers("rdc")
    current = np.zeros(len(records))
    for _ in range(20):
        losses = np.maximum(idle + per_ka * np.abs(current), least)
        current = _current(fed + losses[1 - holder, each], voltage, -line)
    injected = np.empty_like(setting)
    injected[1 - holder, each], injected[holder, each] = fed, -voltage * current - losses[holder, each]
    injected = np.where(has_both_powers, setting, injected)

    is_fixed, rating = both("mode", 1.0) == _FIXED_POWER_FACTOR, both("smax")
    shares = [reactive_share(records, f"acset{n + 1}", both("acset", 1.0)[n], is_on & is_fixed[n]) for n in (0, 1)]
    low, high = both("minq", -9999.0), both("maxq", 9999.0)
    records.refuse(is_on & (~is_fixed & (low > high)).any(axis=0), "", "a converter's MINQ is above its MAXQ")
    reach = np.where(rating > 0, np.sqrt(np.maximum(rating**2 - injected**2, 0)), np.inf)
    low, high = (np.where(is_fixed, shares * injected, np.clip(limit, -reach, reach)) for limit in (low, high))

    bus = np.array([buses.at(buses.numbers(records, f"ibus{n}"), "V", names) for n in (1, 2)])
    sender = (injected[1] < injected[0]).astype(int)
    columns: dict[str, Array] = {}
    for side, end in (("from", sender), ("to", 1 - sender)):
        columns |= {
            f"{side}_bus": bus[end, each],
            f"q_{side}_min_mvar": low[end, each],
            f"q_{side}_max_mvar": high[end, each],
        }
    holds_ac = is_on & ~is_fixed
    targets = pd.Series(both("acset", 1.0)[holds_ac], bus[holds_ac])
    return _table(records, is_on, -injected[sender, each], injected[1 - sender, each], **columns), targets
