"""Several filters in a row, as one."""

from dataclasses import replace
from functools import partial
from math import lcm
from typing import Any

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.base import AnyFilter, Filter


def total_halo(*halos: tuple[int, ...]) -> tuple[int, ...]:
    """The halo of stages that follow one another."""
    return tuple(map(sum, zip(*halos, strict=True)))


class Chain(Filter):
    """Filters in a row, without rounding between them. Each measures what the last one made."""

    name = "chain"

    steps: tuple[AnyFilter, ...] = Field(min_length=1, description="It lists the filters in order.")

    def check(self, frame: Frame) -> None:
        for step in self.steps:
            step.check(frame)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return total_halo(*(step.halo(frame) for step in self.steps))

    def alignment(self, frame: Frame) -> tuple[int, ...]:
        return tuple(map(lcm, *(step.alignment(frame) for step in self.steps)))

    def scratch(self, frame: Frame) -> float:
        return 1 + max(step.scratch(frame) for step in self.steps)

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        return tuple(
            replace(
                inner,
                measure=partial(_measure, index, inner),
                settle=partial(_settle, index, inner),
                halo=total_halo(inner.halo, *(s.halo(frame) for s in self.steps[:index])),
                key=None if index else inner.key,
            )
            for index, step in enumerate(self.steps)
            for inner in step.passes(frame)
        )

    def apply(self, block: Block) -> np.ndarray:
        last = self.steps[-1]
        return last.apply(self.input_of(len(self.steps) - 1, block, last.halo(block.frame)))

    def input_of(self, index: int, block: Block, halo: tuple[int, ...]) -> Block:
        """The block as step `index` gets it, with `halo` around the core."""
        for done, step in enumerate(self.steps[:index]):
            later = (s.halo(block.frame) for s in self.steps[done + 1 : index])
            block = block.through(step.apply, total_halo(halo, *later))
        return block


def _measure(index: int, inner: Pass, chain: Chain, block: Block) -> Any:
    return inner.measure(chain.steps[index], chain.input_of(index, block, inner.halo))


def _settle(index: int, inner: Pass, chain: Chain, total: Any) -> Chain:
    steps = list(chain.steps)
    steps[index] = inner.settle(steps[index], total)
    return chain.replace(steps=steps)
