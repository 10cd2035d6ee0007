"""The runs of a comparison or a sweep: each is a method, with options of its own and a label."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from opfdist.errors import InputError, suggest
from opfdist.methods.registry import REFERENCE, MethodChoice, find_method
from opfdist.options import Arguments, declarations

_SHARED = ("case", "methods", "vary", "out", "callback")  # no run can have its own
_SWITCHES = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_LONGEST_LABEL = 120  # a label names a folder
_MOST_RUNS = 1000


@dataclass(frozen=True)
class Entry:
    label: str
    method: MethodChoice
    options: dict[str, Any]  # a key such as "sigma.vm" is one entry of a dict
    varied: dict[str, Any] = field(default_factory=dict)  # in a sweep, its values as a table shows them

    def applied_to(self, arguments: Any) -> Any:
        changes: dict[str, Any] = {}
        for key, value in self.options.items():
            name, _, inner = key.partition(".")
            if inner:
                value = {**(changes.get(name) or getattr(arguments, name) or {}), inner: value}
            changes[name] = declarations(type(arguments))[name].default if value is None else value
        return replace(arguments, **changes)


def compared(methods: Any, kind: type[Arguments]) -> list[Entry]:
    """Return the reference, and then an entry for each of the `methods` of `compare`."""
    if isinstance(methods, str):
        methods = [method for method in re.split(r"\s+|,(?![\d.])", methods) if method]
    is_one = not isinstance(methods, Iterable) or _is_pair(methods)
    given = methods.items() if isinstance(methods, Mapping) else [(None, m) for m in ([methods] if is_one else methods)]
    entries = [_entry(label, method, kind) for label, method in given]
    if not entries:
        raise InputError("methods is empty. Name at least one, as in admm,aladin.")
    return _distinct([Entry(REFERENCE, REFERENCE, {}), *entries])


def swept(method: MethodChoice, vary: Any, arguments: Arguments) -> list[Entry]:
    """Return an entry for each combination of the values."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("vary must be a dict of values by option, such as {'rho': [1, 10, 100]}.")
    grid: dict[str, list[Any]] = {}
    for given, values in vary.items():
        key = _key(given, type(arguments))
        if key in arguments.changed() or key in grid:
            raise InputError(f"vary names {key}, which is also given on its own.")
        if isinstance(values, str):
            values = [_read(key, text.strip(), type(arguments)) for text in values.split(",")]
        elif not isinstance(values, Iterable) or isinstance(values, Mapping):
            values = [bool(values) if _kind(key, type(arguments)) is bool and values in (0, 1) else values]
        grid[key] = list(values)
        if not grid[key]:
            raise InputError(f"vary needs at least one value of {key}.")
    if (count := math.prod(map(len, grid.values()))) > _MOST_RUNS:
        raise InputError(f"vary must be a grid of at most {_MOST_RUNS:,} runs, not {count:,}.")
    entries = []
    for chosen in itertools.product(*(enumerate(values, 1) for values in grid.values())):
        options = {key: value for key, (_, value) in zip(grid, chosen, strict=True)}
        words = [_word(key, value, number) for key, (number, value) in zip(grid, chosen, strict=True)]
        varied = {key: _cell(key, options[key], word) for key, word in zip(grid, words, strict=True)}
        entries.append(Entry(_as_label(" ".join(words)), options.pop("method", method), options, varied))
    return _distinct(entries)


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], Mapping)


def _entry(label: Any, given: Any, kind: type[Arguments]) -> Entry:
    """`given` is a method, a pair of one and its options, a text such as "admm:rho=2:plain", or a label's options."""
    method, options = given if _is_pair(given) else (given, {})
    if isinstance(given, Mapping):
        options = dict(given)
        method = options.pop("method", label)
    options = {_key(name, kind): value for name, value in options.items()}
    if isinstance(method, str):
        method, *settings = re.split(r"(?i)(?<!\.xls[xm]):(?=[a-z])", method)  # but for a workbook's sheet
        for name, equals, text in (setting.partition("=") for setting in settings):
            if (key := _key(name, kind)) in options:
                raise InputError(f"methods names {key} twice for {method}.")
            if not equals and _kind(key, kind) is not bool:
                raise InputError(f"methods needs a value of {key}, as in {method}:{key}=VALUE.")
            options[key] = _read(key, text, kind) if equals else True
    words = [find_method(method).name, *(_word(key, value) for key, value in options.items())]
    return Entry(_as_label(" ".join(words) if label is None else str(label)), method, options)


def _key(given: Any, kind: type[Arguments]) -> str:
    """Return an option's keyword, of its flag too."""
    name, dot, inner = str(given).lstrip("-").partition(".")
    known = [name for name in declarations(kind) if name not in _SHARED]
    name = {"ipopt_option": "ipopt_options"}.get(name.replace("-", "_"), name.replace("-", "_"))
    if name not in known:
        raise InputError(f"There is no option {name!r} that can differ from run to run.{suggest(name, known)}")
    if dot and not (inner and _kind(name, kind) is dict):
        raise InputError(f"There is no option {given!r}. Only a dict has entries, as in sigma.vm.")
    return name + dot + inner


def _kind(key: str, kind: type[Arguments]) -> type | None:
    flag = declarations(kind)[key.partition(".")[0]].metadata.get("flag")
    return flag.kind if flag else None


def _read(key: str, text: str, kind: type[Arguments]) -> Any:
    """Return a value as its flag would. One that does not fit stays a text, which the option's own check refuses."""
    wanted = _kind(key, kind)
    if not text or (wanted is dict and "." not in key):
        raise InputError(f"{key} lacks a value." if not text else f"Name one entry of {key}, as in {key}.NAME=VALUE.")
    if wanted is bool:
        return _SWITCHES.get(text.lower(), text)
    for number in (int, float):
        if wanted in (number, dict):
            with suppress(ValueError):
                return number(text)
    return text


def _word(key: str, value: Any, number: int | None = None) -> str:
    """Return an option as a label shows it. What has no short text is numbered."""
    if key == "method":
        return find_method(value).name
    if value is True and number is None:
        return key
    if isinstance(value, float):
        return f"{key}={value:.12g}"
    if isinstance(value, Mapping) and len(value) <= 3:
        return " ".join(_word(f"{key}.{inner}", entry) for inner, entry in value.items())
    text = str(value)
    return f"{key}={text}" if len(text) <= 40 and "\n" not in text and " at 0x" not in text else f"{key} {number or ''}"


def _cell(key: str, value: Any, word: str) -> Any:
    """Return a varied value for a table: a number or a switch as it is, and anything else as its label shows it."""
    if key != "method" and isinstance(value, Real | np.bool_ | None):
        return value.item() if isinstance(value, np.generic) else value
    return word.removeprefix(f"{key}=")


def _as_label(text: str) -> str:
    """Return a text that can also name a folder, on any system, beside a comparison's files."""
    label = re.sub(r"[^\w =.,%+()-]", "_", text)[:_LONGEST_LABEL].strip(" .")
    return label + "_" if not label or label.lower().endswith((".csv", ".json", ".png", ".html")) else label


def _distinct(entries: list[Entry]) -> list[Entry]:
    """Drop a repeat of a bare method, such as the reference. Number any other entry whose label is taken."""
    kept: dict[str, Entry] = {}
    for entry in entries:
        other = kept.get(entry.label.lower())
        if other is None or other.options or entry.options or other.method != entry.method:
            labels = itertools.chain([entry.label], (f"{entry.label} ({count})" for count in itertools.count(2)))
            label = next(label for label in labels if label.lower() not in kept)
            kept[label.lower()] = replace(entry, label=label)
    return list(kept.values())
