"""Choosing a filter for a sample: fit the noise, try the candidates, keep the best."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.filters.base import Filter
from bilatdask.filters.bilateral import Bilateral
from bilatdask.filters.dual_domain import DualDomain
from bilatdask.filters.impulse import ImpulseBilateral
from bilatdask.filters.noise.impulses import Impulses
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.registry import filter_class
from bilatdask.filters.repair import survey
from bilatdask.quality.blind import BlindScore
from bilatdask.search.tune_climb import Knob, climb, knobs_of
from bilatdask.search.tune_sample import Bench, mosaic

_FEW_VALUES = 2**16  # To compare methods on.
_MANY_VALUES = 2**18  # To tune one method on.
_DETAILED = 0.2  # The share of the noise's variance that remains as error.
# The share of the noise's variance by which a rival must win: estimates are not exact.
_MARGIN = 0.002


@dataclass(frozen=True)
class Choice:
    chosen: Filter
    model: NoiseModel
    impulses: Impulses
    error: float | None = None  # The estimated root mean square error of the result.


def unchanged() -> Filter:
    """The filter that does nothing, in a form that can be given as flags."""
    return Bilateral(radius=0, noise=0.0)


def choose(blocks: Sequence[Block]) -> Choice:
    """The best of all that can help."""
    impulses, mended, model = survey(blocks)
    if not model.sigma:
        repair = ImpulseBilateral(finish="none", impulses=impulses, model=model)
        return Choice(repair if impulses.share else unchanged(), model, impulses)
    bench = Bench(mosaic(mended, _FEW_VALUES), BlindScore(model=model))
    best, least = _dual_domain(bench, model, shapes=not impulses.share)
    if _scored_well(model):
        knobs = knobs_of(Bilateral, bench.block.frame, model.sigma)
        values, error = climb(lambda v: bench.error(Bilateral(**v).apply), knobs, (0.5,))
        if error < least - _MARGIN * model.sigma**2 - 0.05 * abs(least):
            best, least = Bilateral(**values), error
    if impulses.share:
        best = ImpulseBilateral(
            finish="dual-domain" if isinstance(best, DualDomain) else "bilateral",
            **{key: getattr(best, key) for key in _tuned(best)},
            impulses=impulses,
            model=model,
        )
    return Choice(best, model, impulses, _root(least))


def _scored_well(model: NoiseModel) -> bool:
    """No estimate sees the coarsest part of correlated noise, or the errors of demosaicing.

    So there, a filter that smooths less only seems to be better.
    """
    return not (model.correlated or model.demosaiced)


def _weakest(model: NoiseModel) -> float:
    """The least strength to try."""
    if _scored_well(model):
        return 0.5
    return 0.9 if len(model.curves) == 1 and model.whiteness() > 0.15 else 1.1


def _tuned(method: Filter) -> tuple[str, ...]:
    return ("strength",) if isinstance(method, DualDomain) else ("sigma_spatial", "sigma_range")


def _dual_domain(bench: Bench, model: NoiseModel, *, shapes: bool) -> tuple[Filter, float]:
    @cache
    def error(method: DualDomain) -> float:
        return (
            bench.error(method.noisy_mean)
            + _MARGIN * model.sigma**2 * np.log2(method.strength) ** 2
        )

    best = DualDomain(overlap="dense", model=model)
    if shapes and (patches := _flatter_patches(bench.block, model)):
        best = min([best, *(best.replace(patch=patch) for patch in patches)], key=error)
    weakest = _weakest(model)
    # Texture can only raise the fitted noise, and the estimate then favours more smoothing. That
    # happens where the planes differ, and where detail keeps much of the noise from being removed.
    doubtful = best.patch or error(best) > _DETAILED * model.sigma**2
    start = 1.0 if _scored_well(model) else weakest
    knob = Knob(weakest, start, start if doubtful else 1.7)
    values, least = climb(lambda v: error(best.replace(**v)), {"strength": knob}, (0.2,))
    return best.replace(**values), least


def _flatter_patches(block: Block, model: NoiseModel) -> list[tuple[int, ...]]:
    """Patches worth trying on a volume whose planes differ much more than its rows do."""
    if sum(size > 1 for size in block.shape) < 3:
        return []
    data = block.padded((0, 0, 0), dtype=float) / model.sigma
    steps = [np.diff(data, axis=axis) for axis in (1, 2, 3)]
    rough = [
        np.square(step[np.isfinite(step)]).sum() / max(np.isfinite(step).sum(), 1) for step in steps
    ]
    least, _, most = np.sort(rough)
    if most - 2 < 1.5 * max(least - 2, 0.02) and most < 1.3 * least:
        return []
    return [tuple(depth if r == most else 16 for r in rough) for depth in (2, 1)]


def choose_parameters(blocks: Sequence[Block], method: Filter, fixed: Sequence[str]) -> Choice:
    """The best values of one method's parameters, but for those named in `fixed`."""
    impulses, _, model = survey(blocks)
    frame = blocks[0].frame
    noise = model.sigma
    repairs = method.name == ImpulseBilateral.name
    if impulses.share and not repairs:
        noise = max(noise, 0.3 * impulses.share**0.5 * (impulses.span[1] - impulses.span[0]))
    if not noise:
        idle = method.name == Bilateral.name and not fixed
        return Choice(unchanged() if idle else method, model, impulses)
    knobs = knobs_of(filter_class(method.name), frame, noise)
    if repairs:
        finish = method.parameters()["finish"]
        useful = {"bilateral": _tuned(Bilateral()), "dual-domain": ("strength",), "none": ()}
        knobs = {key: knobs[key] for key in useful[finish]}
    knobs = {key: knob for key, knob in knobs.items() if key not in fixed}
    bench = Bench(mosaic(blocks, _MANY_VALUES), BlindScore(model=model, impulses=impulses))
    known = _with_findings(method, model, impulses)

    def error(values: dict[str, Any]) -> float:
        settled = bench.settle(known.replace(**values))
        return bench.error(getattr(settled, "noisy_mean", settled.apply))

    values, least = climb(error, knobs)
    return Choice(method.replace(**values), model, impulses, _root(least))


def _with_findings(method: Filter, model: NoiseModel, impulses: Impulses) -> Filter:
    """The filter with what it would measure on the whole sample, so that no trial measures it."""
    if "stabilize" in method.parameters():
        return method.replace(stabilize=model)
    if isinstance(method, ImpulseBilateral):
        return method.replace(model=model, impulses=impulses)
    return method.replace(model=model) if isinstance(method, DualDomain) else method


def _root(error: float) -> float | None:
    return float(f"{error**0.5:.3g}") if 0 < error < np.inf else None
