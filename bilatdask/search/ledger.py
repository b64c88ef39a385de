"""What is known so far of each case, so that no work is done twice."""

from dataclasses import dataclass, field
from typing import NamedTuple

from bilatdask.quality.extent import Extent
from bilatdask.search.case import Case
from bilatdask.search.scoring import Settled, Sums

WHOLE = "whole"


class Entry(NamedTuple):
    """A candidate's sums over the first `done` tasks of a case. They are added in one order."""

    done: int = 0
    sums: Sums = Sums()


@dataclass
class Sheet:
    """The page of one case. Candidates are named by their keys."""

    box: tuple[int, ...] | None = None  # Of a task. It stays, since entries count tasks.
    extents: tuple[Extent, Extent] | None = None  # Of the data and the reference, if needed.
    settled: dict[str, Settled] = field(default_factory=dict)
    # By what was scored: the `WHOLE` image, or one of an optimiser's samples.
    entries: dict[str, dict[str, Entry]] = field(default_factory=dict)


class Ledger:
    """Sheets in memory. A sweep job's subclass keeps them on disk."""

    def __init__(self) -> None:
        self._sheets: dict[Case, Sheet] = {}

    def sheet(self, case: Case) -> Sheet:
        if case not in self._sheets:
            self._sheets[case] = self.load(case)
        return self._sheets[case]

    def load(self, case: Case) -> Sheet:
        return Sheet()

    def changed(self, case: Case) -> None:
        """Told after each task, when the sheet is consistent."""
