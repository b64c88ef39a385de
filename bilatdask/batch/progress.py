"""How a job tells of its progress, and the words for its figures."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], None]


class Progress:
    """Shows nothing. The command line's subclass draws a bar or logs lines."""

    @contextmanager
    def stage(
        self, name: str, total: float | None, unit: str, done: float = 0
    ) -> Iterator[Advance]:
        """One step of a job. Call what it yields with each amount that is finished.

        `unit` is a plural, such as 'pixels'. `done` is what an earlier run finished.
        """
        yield lambda amount: None


def format_count(count: float, unit: str) -> str:
    """An amount with its unit.

    >>> format_count(268435456, "pixels"), format_count(2000, "files")
    ('268 Mpx', '2,000 files')
    """
    if unit not in ("pixels", "bytes"):
        return f"{count:,.0f} {unit}" if count >= 10 or count % 1 == 0 else f"{count:.2g} {unit}"
    power = next((power for power in range(5) if count < 999.5 * 1000**power), 5)
    prefix = ("", "k", "M", "G", "T", "P")[power]
    return f"{count / 1000**power:.3g} {prefix}{'px' if unit == 'pixels' else 'B'}"


def format_bytes(count: float) -> str:
    return format_count(count, "bytes")


def format_seconds(seconds: float) -> str:
    """A duration, to two units.

    >>> format_seconds(0.42), format_seconds(200), format_seconds(90000)
    ('0.4 s', '3 min 20 s', '25 h 00 min')
    """
    if seconds < 59.5:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02d} s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes:02d} min" if hours < 48 else f"{hours / 24:.1f} days"


def format_shape(shape: tuple[int, ...] | list[int]) -> str:
    return " x ".join(map(str, shape))
