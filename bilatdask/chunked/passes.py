"""Whole-image statistics, as reductions that run before any block is filtered."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

from bilatdask.chunked.block import Block, Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.tiles import sample_boxes, tile_shape
from bilatdask.chunked.window import Reader, Window, boxes, read_window

Partials = dict[int, Any]  # By group.


@dataclass(frozen=True)
class Pass:
    """One reading of the image, which turns a state (a filter, as a rule) into a fuller one.

    `measure(state, block)` sees every pixel in exactly one core, at any chunking. `combine` is
    associative, and partials stay small. `settle(state, total)` gives the next state.
    """

    measure: Callable[[Any, Block], Any]
    combine: Callable[[Any, Any], Any]
    settle: Callable[[Any, Any], Any]
    halo: tuple[int, ...]
    sample: tuple[int, int] | None = None  # Read only so many pixels, in tiles of so many.
    key: Hashable = None  # Passes with one key measure the same total, whatever their state.

    @classmethod
    def sampled(
        cls,
        settle: Callable[[Any, list[Block]], Any],
        halo: tuple[int, ...],
        *,
        pixels: int = 2**20,
        tile_pixels: int = 2**15,
    ) -> "Pass":
        """A pass of bounded cost: `settle(state, blocks)` gets a fixed sample of tiles."""
        return cls(
            _keep, add, settle, halo, (pixels, tile_pixels), ("sample", halo, pixels, tile_pixels)
        )

    def of_window(self, states: Sequence[Any], window: Window) -> Partials:
        return self.merge(
            {group: self.measure(states[group], block)} for _, group, block in window.blocks()
        )

    def merge(self, partials: Iterable[Partials]) -> Partials:
        return reduce(self._merge_two, partials, {})

    def _merge_two(self, total: Partials, more: Partials) -> Partials:
        for group, value in more.items():
            total[group] = self.combine(total[group], value) if group in total else value
        return total

    def settled(self, states: Sequence[Any], totals: Partials) -> tuple[Any, ...]:
        return tuple(self.settle(state, totals[group]) for group, state in enumerate(states))


def _keep(state: Any, block: Block) -> list[Block]:
    return [block.copy()]


def run_passes(
    passes: Sequence[Pass],
    state: Any,
    layout: Layout,
    read: Reader,
    *,
    guide: Reader | None = None,
    chunks: Sequence[int] | None = None,
    mapper: Mapper = thread_map,
) -> tuple[Any, ...]:
    """The state of each group after the passes, reading the array through `read(slices)`.

    `chunks` is the size of one task's box, with all colour samples. `mapper` runs the tasks and
    yields their results in order; the tasks can be pickled if `read` can.
    """
    states = (state,) * layout.groups
    for step in passes:
        if step.sample:
            todo: Iterable[Slices] = sample_boxes(layout, *step.sample)
        else:
            todo = boxes(layout.shape, chunks or tile_shape(layout, step.halo, layout.shape))
        task = partial(_measure_box, step, states, layout, read, guide)
        states = step.settled(states, step.merge(mapper(task, todo)))
    return states


def _measure_box(
    step: Pass, states: Sequence[Any], layout: Layout, read: Reader, guide: Reader | None, box: Any
) -> Partials:
    return step.of_window(states, read_window(read, layout, box, step.halo, guide))
