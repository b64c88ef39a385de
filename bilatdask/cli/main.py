"""The `bilatdask` command: finds the subcommand, and turns errors into messages and exit codes."""

import atexit
import gc
import logging
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from bilatdask.errors import InputError, RunError, suggest
from bilatdask.version import __version__

# Each is the `command` of the module of its name. Listed here so that --help imports none.
COMMANDS = {
    "denoise": "Remove noise from an image or a folder of images.",
    "info": "Show what is understood of a file, and what would be filtered.",
    "methods": "List the methods, or the parameters of one.",
    "tune": "Find the best method and parameters from the noisy image alone.",
    "sweep": "Score a grid of parameters, and write a table and a report.",
    "compare": "Score an image or a folder against a reference.",
    "noise": "Add seeded noise to an image.",
    "run": "Run a job file.",
    "submit": "Hand a job file to a batch queue, and return.",
    "status": "Show how far a job has come.",
    "demo": "Denoise a sample picture, and leave a before-and-after and a report.",
}


class _Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        return import_module(f"bilatdask.cli.{name}").command if name in COMMANDS else None

    def resolve_command(self, context: click.Context, words: list[str]) -> Any:
        if words[0] not in COMMANDS and not context.resilient_parsing:
            context.fail(f"There is no command {words[0]!r}. {suggest(words[0], COMMANDS)}")
        return super().resolve_command(context, words)

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  bilatdask denoise noisy.tif clean.tif",
)
@click.version_option(__version__, prog_name="bilatdask")
def cli() -> None:
    """Remove noise from images of any size, and keep their edges."""


def main(arguments: list[str] | None = None) -> int:
    """Run the command line. Returns 0, 2 for bad input, 1 for a failed run, or 130 for Ctrl-C."""
    if arguments is None:  # The process is ours, and its imports make many objects but no garbage.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    log, handler = logging.getLogger("bilatdask"), _Stderr()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return cli.main(arguments, "bilatdask", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "bilatdask"
        return _fail(f"{error.format_message()} See '{command} --help'.", 2)
    except InputError as error:
        return _fail(error, 2)
    except (RunError, OSError, MemoryError) as error:
        return _fail(str(error) or "Out of memory. Use smaller --chunks or fewer --workers.", 1)
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 130
    finally:
        log.removeHandler(handler)


def _fail(message: object, code: int) -> int:
    click.echo(f"error: {message}", err=True)
    return code


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


class _Stderr(logging.Handler):
    """Looks stderr up for each record: a progress bar redirects it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)
