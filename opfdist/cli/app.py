"""Registers the commands, lays out their help, and turns each outcome into an exit status."""

import atexit
import gc
import inspect
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import opfdist
from opfdist.cli import federation, grids, solve
from opfdist.cli.output import BAD_INPUT, INTERRUPTED, NOT_SOLVED, SOLVED, print_text, tell
from opfdist.errors import InputError, WorkerError
from opfdist.formats.inputs import protecting_inputs
from opfdist.runtime.interrupts import deferred_termination


class _SectionedCommand(TyperCommand):
    """Help in sections, with the examples last. Typer groups flags only through rich, which doubles the start-up."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [
            *(
                piece.strip("{}").replace("[[", "[").replace("]]", "]")
                for piece in super().collect_usage_pieces(ctx)[1:]
            ),
            "[OPTIONS]",
        ]

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        for paragraph in _split_help(self.help)[0].split("\n\n"):
            formatter.write_paragraph()
            with formatter.indentation():
                formatter.write_text(paragraph)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                if parameter.param_type_name == "argument":
                    sections["Arguments"].append((record[0].partition(" <")[0], record[1].removesuffix("[required]")))
                else:
                    sections.setdefault(getattr(parameter, "rich_help_panel", None) or "Options", []).append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            formatter.write("".join(f"  {line}\n" for line in _split_help(self.help)[1]))


def _split_help(text: str | None) -> tuple[str, list[str]]:
    """Return a docstring's prose, and the lines that follow its "Example:" or "Examples:"."""
    prose, _, examples = inspect.cleandoc(text or "").replace("Examples:", "Example:").partition("Example:")
    return prose.strip(), [line.strip() for line in examples.splitlines() if line.strip()]


def _show_version(asked: bool) -> None:
    if asked:
        print_text(f"opfdist {opfdist.__version__}")
        raise typer.Exit


def _opfdist(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Distributed optimal power flow: cut a grid into regions, and coordinate them by ALADIN or ADMM."""


def build_command() -> Any:
    app = typer.Typer(
        callback=_opfdist,
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
        epilog="\b\nExamples:\n  opfdist compare case118 --regions 4 --out out\n  opfdist solve --help",
    )
    for command in (
        solve.solve,
        solve.compare,
        solve.sweep,
        solve.households,
        grids.split,
        federation.keys,
        federation.coordinate,
        federation.agent,
        solve.hosting,
        solve.envelopes,
        solve.coordination,
        solve.pq_region,
        solve.plot,
        grids.partition,
        grids.convert,
        grids.info,
        grids.cases,
    ):
        app.command(cls=_SectionedCommand, short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return typer.main.get_command(app)


@deferred_termination()
@protecting_inputs()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. The exit status is 0 solved, 1 not solved, 2 bad input or usage, or 130 interrupted."""
    _prepare_process()
    try:
        status = _run(list(sys.argv[1:] if arguments is None else arguments))
    except typer.Exit as stop:
        return stop.exit_code
    except InputError as error:
        tell(f"Error: {error}")
        return BAD_INPUT
    except typer.TyperException as error:
        path = getattr(getattr(error, "ctx", None), "command_path", "opfdist")
        tell(f"Error: {error.format_message().rstrip('.')}. See `{path} --help`.".replace("?. See", "? See"))
        return BAD_INPUT
    except (WorkerError, MemoryError) as error:
        tell(f"Error: {error if isinstance(error, WorkerError) else 'there is not enough memory for this problem.'}")
        return NOT_SOLVED
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        tell("Interrupted.")
    return status


def _prepare_process() -> None:
    if "numpy" not in sys.modules:  # a process without BLAS threads can fork its workers, which saves their imports
        for library in ("OMP", "OPENBLAS", "MKL"):
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
        atexit.register(gc.freeze)  # all files are closed by then, and the last collections would take 0.3 s
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may have no ρ, or no letter for a bus's name
        sys.stdout.reconfigure(errors="replace")


def _run(arguments: list[str]) -> int:
    command = build_command()
    if arguments in ([], ["-h"], ["--help"]):  # parsing anything makes Typer import pydantic, which takes 0.14 s
        text = command.get_help(command.context_class(command, info_name="opfdist", **command.context_settings))
        (print_text if arguments else tell)(text)
        return SOLVED if arguments else BAD_INPUT
    return command.main(arguments, "opfdist", standalone_mode=False) or SOLVED
