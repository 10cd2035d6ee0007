"""Writes small RAW files in every version. Their solved states come from the circuits' own equations."""

from pathlib import Path

import numpy as np

FAULTS = Path(__file__).parents[1] / "data" / "faults"
_MIDDLE, _LAST = "transformer area lcc vsc", "correction mtdc msline zone transfer owner facts"


def raw(version=33, header="0, 100, {}, 0, 0, 50", **sections):
    """Return a file with these sections' lines, in which a bare 0 ends each section."""
    if version <= 30:
        order = f"bus load gen line {_MIDDLE} switched {_LAST}"
    elif version <= 33:
        order = f"bus load shunt gen line {_MIDDLE} {_LAST} switched gne induction"
    else:
        order = f"system bus load shunt gen line switch {_MIDDLE} {_LAST} switched gne induction substation"
    assert set(sections) <= set(order.split())
    lines = [line for name in order.split() for line in (*sections.get(name, ()), "0")]
    return "\n".join([header.format(version), "title", "", *lines, "Q", ""])


def row(*fields):
    return ", ".join(f"{field:.12g}" if isinstance(field, float) else str(field) for field in fields)


def bus(version, number, kv=230, kind=1, voltage=1 + 0j):
    state = (f"{abs(voltage):.12f}", f"{np.degrees(np.angle(voltage)):.12f}")
    return row(number, f"'N{number}'", kv, kind, *((0, 0, 1, 1, *state, 1) if version <= 30 else (1, 1, 1, *state)))


def rates(version, *given):
    return (*given, *[0] * ((12 if version >= 34 else 3) - len(given)))


def line(version, near, far, r=0.01, x=0.1, b=0.0, rating=(), shunts=(0, 0, 0, 0), circuit=1):
    name = ["''"] if version >= 34 else []
    return row(near, far, circuit, r, x, b, *name, *rates(version, *rating), *shunts, 1)


def winding(version, ratio, nominal=0, angle=0, code=0, high=1.1, low=0.9, count=33, table=0, rating=()):
    node = [0] if version >= 35 else []
    return row(ratio, nominal, angle, *rates(version, *rating), code, 0, *node, high, low, 1.1, 0.9, count, table)


def small(version=33, **further):
    """Return a unit at bus 1 that feeds a load at bus 2 over a line, with further records."""
    sections = {
        "bus": [bus(version, 1, kind=3), bus(version, 2)],
        "load": ["2, '1', 1, 1, 1, 50, 10"],
        "gen": ["1, '1', 50"],
        "line": [line(version, 1, 2)],
    }
    return raw(version, **{name: sections.get(name, []) + further.get(name, []) for name in sections | further})


def solved(version, cw, cz, cm, status, seed):
    """Return a grid with a line, a two-winding and a three-winding transformer, whose loads balance random voltages.

    All is drawn in per unit of the file's base, and then written in the given codes.
    """
    random, base, kv = np.random.default_rng(seed), 250.0, np.array([400.0, 400, 110, 220, 20])
    voltage = random.uniform(0.95, 1.05, 5) * np.exp(1j * random.uniform(-0.1, 0.1, 5))
    nominal, current = kv * random.uniform(0.95, 1.05, 5), np.zeros(5, complex)

    def impedance():
        return complex(random.uniform(0.002, 0.01), random.uniform(0.1, 0.2))

    def impedance_fields(z, own):
        seen = z if cz == 1 else z * own / base
        return (seen.real * own * 1e6, abs(seen), own) if cz == 3 else (seen.real, seen.imag, own)

    def magnetising_fields(y, at, own):
        mva = y * base * (nominal[at] / kv[at]) ** 2
        return (y.real, y.imag) if cm == 1 else (mva.real * 1e6, abs(mva) / own)

    def winding_line(ratio, at, table=0):
        size = abs(ratio) * {1: 1, 2: kv[at], 3: kv[at] / nominal[at]}[cw]
        return winding(version, size, nominal[at], np.degrees(np.angle(ratio)), table=table)

    z, ends, iron = impedance(), np.array([0.01 - 0.2j, 0.02 - 0.1j]), 0.002 - 0.005j
    current[:2] += np.array([1, -1]) * (voltage[0] - voltage[1]) / z + (ends + 0.15j) * voltage[:2]
    lines = [line(version, 1, -2, z.real, z.imag, 0.3, shunts=(0.01, -0.2, 0.02, -0.1))]

    z, near, far = impedance(), 1.05 * np.exp(0.1j), random.uniform(0.9, 1.1)
    inner = (voltage[1] / near - voltage[2] / far) / (z * 1.1)  # the table's factor at 1.05
    current[1:3] += inner / near.conjugate() + iron * voltage[1], -inner / far
    transformers = [
        row(2, 3, 0, "'A'", cw, cz, cm, *magnetising_fields(iron, 1, 80.0), 2, "''", 1),
        row(*impedance_fields(z, 80.0)),
        winding_line(near, 1, table=7),
        winding_line(far, 2),
    ]
    correction = "7, 0.9, 0.8, 0, 1.0, 1.0, 0\n1.1, 1.2, 0, 0, 0, 0" if version >= 34 else "7, 0.9, 0.8, 1, 1, 1.1, 1.2"

    at, star = [0, 3, 4], np.array([impedance() for _ in range(3)])
    ratios = random.uniform(0.9, 1.1, 3) * np.exp(1j * random.uniform(-0.1, 0.1, 3))
    admittances = np.array([status != 4, status != 2, status != 3]) / star
    behind = voltage[at] / ratios
    current[at] += admittances * (behind - behind @ admittances / admittances.sum()) / ratios.conj()
    current[0] += iron * voltage[0] * (status != 4)
    pairs = [field for n in range(3) for field in impedance_fields(star[n] + star[(n + 1) % 3], 60.0 + 10 * n)]
    transformers += [row(1, 4, 5, "'B'", cw, cz, cm, *magnetising_fields(iron, 0, 60.0), 2, "''", status), row(*pairs)]
    transformers += [winding_line(ratio, own) for ratio, own in zip(ratios, at, strict=True)]
    for near, far in ((2, 3), (3, 4)):  # so that no bus hangs on one winding
        current[[near, far]] += np.array([1, -1]) * (voltage[near] - voltage[far]) / 0.5j
        lines.append(line(version, near + 1, far + 1, 0.0, 0.5))

    vm, drawn = np.abs(voltage), -voltage * current.conj() * base
    drawn[2] += 12j * vm[2] ** 2  # the switched shunt
    drawn -= (3 + 2j) * vm + (4 + 5j) * vm**2
    switched = {
        29: "3, 1, 1.1, 0.9, 0, ''",
        30: "3, 1, 1.1, 0.9, 0, 100, ''",
        35: "3, '1', 1, 0, 1, 1.1, 0.9, 0, 0, 100, ''",
    }
    switched[31] = switched[30]
    return raw(
        version,
        "0, 250, {}",
        bus=[bus(version, n + 1, kv[n], 3 if n == 0 else 1, voltage[n]) for n in range(5)],
        load=[row(n + 1, "'1'", 1, 1, 1, own.real, own.imag, 3, 2, 4, -5) for n, own in enumerate(drawn)],
        gen=["1, '1'"],
        line=lines,
        transformer=transformers,
        correction=[correction],
        switched=[switched.get(version, "3, 1, 0, 1, 1.1, 0.9, 0, 100, ''") + ", 12"],
    )
