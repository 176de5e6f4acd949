"""The `feedermarket` command: its subcommands, and the exit status of each kind of failure."""

import contextlib
import io
import logging
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, NoReturn

import typer

from feedermarket import __version__
from feedermarket.agents.errors import AgentError
from feedermarket.commands import ExitStatus, stderr
from feedermarket.commands.inputs import (
    check_command,
    feeder_command,
    init_command,
    schema_command,
    series_command,
)
from feedermarket.commands.markets import report_command, run_command, study_command, verify_command
from feedermarket.errors import InputError, RunError
from feedermarket.hosting.process_settings import collect_garbage_seldom, interrupts

COMMANDS: dict[str, Callable[..., None]] = {
    "run": run_command,
    "check": check_command,
    "verify": verify_command,
    "feeder": feeder_command,
    "series": series_command,
    "report": report_command,
    "study": study_command,
    "init": init_command,
    "schema": schema_command,
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"feedermarket {__version__}")
        raise typer.Exit


def _options(
    show: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Real-time nodal electricity markets on distribution feeders."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, command in COMMANDS.items():
        app.command(name)(command)
    return app


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command, and exit with its status."""
    collect_garbage_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        # On Windows, output to a file or a pipe is in a code page that lacks most of Unicode.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _interruptible(), _log_to_stderr():
            build_app()(arguments, prog_name="feedermarket")
    except InputError as error:
        _fail(str(error), ExitStatus.BAD_INPUT)
    except (RunError, AgentError, OSError) as error:
        _fail(str(error), ExitStatus.FAILED)
    except MemoryError:
        _fail("The machine ran out of memory. Try fewer households or slots.", ExitStatus.FAILED)
    except KeyboardInterrupt:
        sys.exit(ExitStatus.INTERRUPTED)
    sys.exit(0)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Let a scheduler's SIGTERM end a command as Ctrl-C does: in order, keeping the finished slots."""

    def interrupt(number: int, _: object) -> None:
        interrupts.append(number)
        warnings.simplefilter("ignore")  # pydantic turns the exception into a warning.
        raise KeyboardInterrupt

    handlers = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        # An interrupt inside compiled code or an import comes out as some other error, or as none.
        if interrupts:
            interrupts.clear()
            raise KeyboardInterrupt from None


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stderr.print(record.getMessage(), style="yellow" if record.levelno >= logging.WARNING else None)


@contextlib.contextmanager
def _log_to_stderr() -> Iterator[None]:
    logger, printer = logging.getLogger("feedermarket"), _Printer()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)


def _fail(message: str, status: ExitStatus) -> NoReturn:
    stderr.print(message, style="red")
    sys.exit(status)
