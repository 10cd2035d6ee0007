"""Turns the option dataclasses into flags, and declares the arguments that commands share."""

import inspect
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import MISSING, Field
from functools import wraps
from typing import Annotated, Any

import typer

from opfdist.errors import InputError
from opfdist.options import Flag, Options, declarations

Command = Callable[..., None]

CaseArgument = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A MATPOWER, pandapower, PSS/E RAW, CGMES or UCTE file, a study's .toml, or a name such as case118; see "
        "`opfdist cases`.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]

_ABOUT_AN_OPTION = re.compile(r"\w+(?= (must be|needs|names|is for|is a result|has no effect) )")


def out_option(metavar: str, help: str) -> Any:
    """Declare `--out` for a command that has no Controls."""
    return typer.Option("--out", metavar=metavar, help=help, callback=lambda value: _filled("--out", metavar, value))


def _filled(flag: str, metavar: str, given: Any) -> Any:
    if given == "":
        raise InputError(f"{flag} is empty. It needs {metavar}.")
    return given


def with_options(kind: type[Options], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each option that declares one. Its `**options` receives those that were given."""
    declared = {name: each for name, each in declarations(kind).items() if "flag" in each.metadata}
    declared = {name: each for name, each in declared.items() if name not in without}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            for name, option in declared.items():
                if (given := arguments.pop(name)) not in (None, False, []):
                    arguments[name] = _convert(option, given)
            try:
                command(**arguments)
            except InputError as error:
                about = _ABOUT_AN_OPTION.match(str(error))
                if about is None or about[0] not in declared:
                    raise
                raise InputError(_spelling(declared[about[0]]) + str(error)[about.end() :]) from None

        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        flags = [_parameter(option, _section(kind, name)) for name, option in declared.items()]
        parameters = flags + [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in own]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _section(kind: type[Options], name: str) -> str:
    """Return the heading of the group that declares an option."""
    groups = (group for group in kind.__mro__ if issubclass(group, Options))
    return next(group.section for group in groups if name in inspect.get_annotations(group))


def _spelling(option: Field[Any]) -> str:
    return "--" + (option.metadata["flag"].name or option.name.replace("_", "-"))


def _parameter(option: Field[Any], section: str) -> inspect.Parameter:
    """Values arrive as text, and a flag that is absent as None, so that the dataclass alone holds the default."""
    flag: Flag = option.metadata["flag"]
    kind: Any = {bool: bool, dict: list[str] | None}.get(flag.kind, str | None)
    metavar, more = flag.metavar, " Repeat it for more." if flag.kind is dict else ""
    if option.name == "out" and option.default is None:  # it goes to a result's `save`; a split needs its folder
        metavar, more = f"{metavar}|FILE.xlsx", " A name that ends in .xlsx gets one workbook instead."
    described = typer.Option(
        _spelling(option),
        metavar=metavar or None,
        help=option.metadata["help"] + more,
        show_default=False,
        rich_help_panel=section,
    )
    if flag.kind is not bool and option.default not in (None, MISSING):
        described.help += f"  [default: {option.default}]"
    default = inspect.Parameter.empty if option.default is MISSING else False if flag.kind is bool else None
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, described]
    )


def _convert(option: Field[Any], given: Any) -> Any:
    flag: Flag = option.metadata["flag"]
    if flag.kind is dict:
        pairs: dict[str, Any] = {}
        for name, value in (_pair(option, text) for text in given):
            if name in pairs:
                raise InputError(f"{_spelling(option)} gives {name} twice.")
            pairs[name] = value
        return pairs
    _filled(_spelling(option), flag.metavar, given)
    try:
        return flag.kind(given)
    except ValueError:
        wanted = "a whole number" if flag.kind is int else "a number"
        raise InputError(f"{_spelling(option)} must be {wanted}, not {given!r}.") from None


def _pair(option: Field[Any], text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f"{_spelling(option)} needs {option.metadata['flag'].metavar}, not {text!r}.")
    if ", str]" not in str(option.type):
        for number in (int, float):
            with suppress(ValueError):
                return name, number(value)
    return name, value
