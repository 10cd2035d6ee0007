"""How options are declared. Each is a field of a frozen dataclass, and serves as a keyword and as a flag.

The modules that declare options import nothing heavy, so that `--help` stays quick.
"""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from opfdist.errors import InputError, suggest


@dataclass(frozen=True)
class Flag:
    """An option's form on the command line. The kind `dict` is a repeatable NAME=VALUE."""

    kind: type
    metavar: str
    help: str
    name: str | None = None  # where it is not the field's name with hyphens


def option(kind: type, metavar: str, help: str, default: Any = None, *, flag: str | None = None) -> Any:
    """Declare a field that is also a flag. A plain field is a keyword only."""
    return field(default=default, metadata={"flag": Flag(kind, metavar, help, flag)})


def option_names(*groups: type) -> list[str]:
    return [declared.name for group in groups for declared in fields(group)]


def distribute(keywords: Mapping[str, Any], *groups: type) -> list[Any]:
    """Return an instance of each dataclass, made from the keywords that it declares. None means the default."""
    known = option_names(*groups)
    for name in keywords:
        if name not in known:
            raise InputError(f"There is no option {name!r}.{suggest(name, known)}")
    return [
        group(**{name: keywords[name] for name in option_names(group) if keywords.get(name) is not None})
        for group in groups
    ]


def record(*groups: Any) -> dict[str, Any]:
    """Return the options as values that JSON can hold. Tables, functions and clients appear as their type's name."""
    return {declared.name: _plain(getattr(group, declared.name)) for group in groups for declared in fields(group)}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value) if math.isfinite(value) else str(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict) and len(value) <= 100:
        return {str(key): _plain(entry) for key, entry in value.items()}
    return f"<{type(value).__name__}>"


def require_positive(name: str, value: Any, whole: bool = False) -> None:
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 < value < math.inf):
        raise InputError(f"{name} must be a positive {'whole ' if whole else ''}number, not {value!r}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}.{suggest(str(value), choices)} Choose from {', '.join(choices)}.")


def require_callable(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise InputError(f"{name} must be a function, not {type(value).__name__}.")


def require_switch(name: str, value: Any) -> None:
    """Refuse a text such as "no", which would count as true."""
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name} must be a path, not {value!r}.")
    return Path(os.path.expanduser(value))
