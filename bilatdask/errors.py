"""The errors and warnings that users are meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line exits with 2."""


class RunError(RuntimeError):
    """Work that started and could not end. The command line exits with 1."""


class BilatdaskWarning(UserWarning):
    """The work goes on, but not quite as asked."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to a misspelt one, or lists them all."""
    choices = sorted(known)
    nearest = get_close_matches(str(word).lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}."


def install_extra(extra: str) -> str:
    """The sentence that says how to get an optional library."""
    return f'In a clone of bilatdask, run: pip install ".[{extra}]"'
