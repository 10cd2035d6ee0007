"""How options are declared. Each is one field of a frozen dataclass, and serves as a keyword and as a flag.

The modules that declare options import nothing heavy, so that `--help` stays quick.
"""

import inspect
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from functools import partial, wraps
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, Self, TypeAlias, TypeVar

from opfdist.errors import InputError, suggest

if TYPE_CHECKING:
    from pandas import DataFrame

MODELS = ("ac", "dc", "soc")  # the modules in models/forms

FilePath = str | os.PathLike[str]
Table: TypeAlias = "str | os.PathLike[str] | DataFrame | None"
Check = Callable[[str, Any], object]  # takes an option's name and its value, and raises InputError
Group = TypeVar("Group", bound="Options")
Returned = TypeVar("Returned")
Parameters = ParamSpec("Parameters")


@dataclass(frozen=True)
class Flag:
    """An option's form on the command line. The kind `dict` is a repeatable NAME=VALUE."""

    kind: type
    metavar: str
    name: str | None = None  # where it is not the field's name with hyphens


def option(
    kind: type, metavar: str, help: str, default: Any = None, *, check: Check | None = None, flag: str | None = None
) -> Any:
    """Declare a keyword that is also a flag. Without a `check` of its own, a number must be positive."""
    usual: dict[type, Check] = {int: partial(require_positive, whole=True), float: require_positive, bool: _switch}
    metadata = {"help": help, "check": check or usual.get(kind), "flag": Flag(kind, metavar, flag)}
    return field(default=default, metadata=metadata)


def choice(choices: Collection[str], help: str, default: str | None = None) -> Any:
    """Declare an option that is one of a few words."""
    return option(str, "|".join(choices), help, default, check=partial(require_choice, choices=choices))


def keyword(help: str, default: Any = None, *, check: Check | None = None) -> Any:
    """Declare a keyword that has no flag."""
    return field(default=default, metadata={"help": help, "check": check})


@dataclass(frozen=True)
class Options:
    """A group of options, which is valid once it exists."""

    section: ClassVar[str] = "Options"  # the heading of its flags in `--help`
    unused_if_central: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for declared in fields(self):
            if (check := declared.metadata.get("check")) and (value := getattr(self, declared.name)) is not None:
                check(declared.name, value)
        self.check_together()

    def check_together(self) -> None:
        """Refuse options that are each valid, but do not go together."""

    def changed(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        given = ((declared, getattr(self, declared.name)) for declared in fields(self))
        return {declared.name: value for declared, value in given if not _is_default(value, declared.default)}

    def recorded(self) -> dict[str, Any]:
        """Return the options as JSON can hold them. Tables, functions and clients appear as their type's name."""
        return {declared.name: _plain(getattr(self, declared.name)) for declared in fields(self)}


@dataclass(frozen=True)
class Arguments(Options):
    """All that a public function takes. A subclass names this base first, and then the groups that it accepts."""

    section = Options.section
    refuses: ClassVar[Mapping[type[Options], str]] = {}  # why it lacks a group's other options, with `{name}` for one

    def check_together(self) -> None:
        """Leave that to `group`, because the case may decide which groups apply."""

    def group(self, kind: type[Group]) -> Group:
        """Return one group, with its defaults for whatever these arguments lack."""
        values = {name: getattr(self, name, None) for name in declarations(kind)}
        return kind(**{name: value for name, value in values.items() if value is not None})

    def without(self, names: Iterable[str]) -> Self:
        return replace(self, **dict.fromkeys(names))

    @classmethod
    def accepted(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        """Refuse a keyword that is unknown. One of a refused group is dropped, if it only repeats the default."""
        known = declarations(cls)
        for name in (name for name in keywords if name not in known):
            group = next((group for group in cls.refuses if name in declarations(group)), None)
            if group is None:
                raise InputError(f"There is no option {name!r}.{suggest(name, known)}")
            if not _is_default(keywords[name], getattr(cls, name, getattr(group, name))):
                raise InputError(cls.refuses[group].format(name=name))
        return {name: value for name, value in keywords.items() if name in known}


def declarations(kind: type[Options]) -> dict[str, Field[Any]]:
    """Return the options by name: the positional ones first, and then each group's in the order of the bases."""
    declared = {each.name: each for each in fields(kind) if each.init}
    order = [name for name in declared if not declared[name].kw_only]
    if issubclass(kind, Arguments):
        order += [*inspect.get_annotations(kind), *(name for base in kind.__bases__ for name in declarations(base))]
    return {name: declared[name] for name in [*order, *declared] if name in declared}


def takes(
    arguments: Callable[Parameters, Group],
) -> Callable[[Callable[[Group], Returned]], Callable[Parameters, Returned]]:
    """Make a function of one `Arguments` into a function of its fields, for callers, `help` and type checkers alike."""
    assert isinstance(arguments, type) and issubclass(arguments, Arguments)
    kind, declared = arguments, declarations(arguments)
    parameters = inspect.signature(kind).parameters
    signature = inspect.Signature([parameters[name] for name in declared])

    def decorate(function: Callable[[Any], Returned]) -> Callable[..., Returned]:
        @wraps(function, assigned=("__module__", "__name__", "__qualname__"))
        def public(*positional: Any, **keywords: Any) -> Returned:
            given = signature.bind(*positional, **kind.accepted(keywords)).arguments
            defaulted = [name for name in given if given[name] is None and declared[name].default is not MISSING]
            return function(kind(**{name: given[name] for name in given if name not in defaulted}))

        helps = [f"    {name}: {each.metadata['help']}" for name, each in declared.items()]
        public.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Args (None means the default):", *helps])
        public.__annotations__ = {}  # the signature holds them, some as text so that pandas need not be imported
        vars(public)["__signature__"] = signature.replace(return_annotation=function.__annotations__["return"])
        return public

    return decorate


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (isinstance(value, str | Real) and value == default)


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
    if not callable(value):
        raise InputError(f"{name} must be a function, not {type(value).__name__}.")


def _switch(name: str, value: Any) -> None:
    """Refuse a text such as "no", which would count as true."""
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name} must be a path, not {value!r}.")
    return Path(os.path.expanduser(value))


def _require_name(name: str, value: Any) -> None:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a name, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Reading(Options):
    """The options of `load`, which every function that reads a case takes."""

    section = "Reading the case"
    limit_set: str | None = option(
        str,
        "NAME",
        "Which of a CGMES file's sets of ratings holds. By default, the lowest rating.",
        check=_require_name,
    )
    hold_angles: bool = option(bool, "", "Every external grid keeps its angle, not only an island's first.", False)
    inverter_limits: bool = option(
        bool, "", "A net's units keep within their sn_mva, and their capability curves follow the dispatch.", False
    )
