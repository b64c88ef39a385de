"""Noise as a value: models, their strengths and a seed. It gives any box of the noisy image."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf, isfinite, nan, prod, sqrt
from numbers import Integral
from typing import Any

import numpy as np

from bilatdask.chunked.block import Block, Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.rounding import cast, finish
from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.window import Reader, boxes
from bilatdask.errors import InputError, suggest
from bilatdask.quality.extent import Extent, dtype_extent, read_extent

# For each kind, the parameters that can state its strength, and the default of the first.
KINDS = {
    "gaussian": (("variance", "sigma"), 0.01),
    "speckle": (("variance", "sigma"), 0.01),
    "poisson": (("gain", "peak"), 1.0),
    "salt": (("amount",), 0.05),
    "pepper": (("amount",), 0.05),
    "salt-pepper": (("amount",), 0.05),
    "random-impulse": (("amount",), 0.05),
}
STRENGTHS = {
    "sigma": "It is the deviation, in the image's own units (for speckle, a share of the value).",
    "variance": "It is on a scale where black is 0 and white is 1.",
    "amount": "It is the share of all samples that are replaced.",
    "gain": "It is the value of one photon, in the image's own units.",
    "peak": "It is the number of photons at white.",
}
_ALIASES = {"s&p": "salt-pepper", "salt-and-pepper": "salt-pepper"}
_SALT_SHARE = {"salt": 1.0, "pepper": 0.0}
_PIECE = 2**18  # Samples made at once, so that their float64 copy stays in cache.


@dataclass(frozen=True)
class Step:
    """One model, with the parameter that states its strength."""

    kind: str
    parameter: str
    value: float

    @property
    def needs_scale(self) -> bool:
        return self.parameter not in ("sigma", "gain") and self.kind != "speckle"


@dataclass(frozen=True)
class Noise:
    """Build it with `Noise.of`, and settle it for an image before it is applied."""

    steps: tuple[Step, ...]
    seed: int
    clip: bool = False
    scale: Extent | None = None  # Black and white.

    @classmethod
    def of(
        cls, kind: Any, *, seed: Any, clip: bool = False, data_range: Any = None, **strengths: Any
    ) -> "Noise":
        """Check the arguments of `add_noise`. Numbers may be text."""
        strengths = {key: value for key, value in strengths.items() if value is not None}
        entries = _entries(kind)
        shared = {key for name, own in entries if not own for key in KINDS[name][0]}
        for key in sorted(strengths.keys() - shared):
            raise _no_such(key, [name for name, _ in entries])
        steps = tuple(
            _step(name, own or {k: v for k, v in strengths.items() if k in KINDS[name][0]})
            for name, own in entries
        )
        if not isinstance(clip, bool | np.bool_):
            raise InputError(f"clip must be true or false, got {clip!r}.")
        return cls(steps, checked_seed(seed), bool(clip), _scale(data_range))

    def to_dict(self) -> dict[str, Any]:
        """The arguments of `Noise.of`, as JSON types."""
        steps = [{"kind": step.kind, step.parameter: step.value} for step in self.steps]
        stored = {**(steps[0] if len(steps) == 1 else {"kind": steps}), "seed": self.seed}
        stored |= {"clip": True} if self.clip else {}
        return stored | ({"data_range": list(self.scale)} if self.scale else {})

    @property
    def label(self) -> str:
        """Such as `gaussian sigma=10 + salt-pepper amount=0.1`."""
        return " + ".join(f"{s.kind} {s.parameter}={s.value:.10g}" for s in self.steps)

    def needs_extent(self, layout: Layout) -> bool:
        """Whether the image must be read to find black and white."""
        scaled = self.clip or any(step.needs_scale for step in self.steps)
        return scaled and self.scale is None and layout.frame.dtype.kind == "f"

    def within(self, extent: Extent) -> "Noise":
        """Settled for float data of this extent: the scale is 0..1, widened to hold them."""
        return replace(self, scale=(min(extent[0], 0.0), max(extent[1], 1.0)))

    def settled(
        self,
        layout: Layout,
        read: Reader,
        *,
        mapper: Mapper = thread_map,
        chunks: Sequence[int] | None = None,
    ) -> "Noise":
        """This noise, ready for one image. As a rule, that needs no reading."""
        if self.needs_extent(layout):
            return self.within(read_extent(layout, read, mapper, chunks))
        return self

    def reader(self, read: Reader, layout: Layout) -> Reader:
        """The noisy image, read box by box like the clean one. It pickles if `read` does."""
        return partial(_read_noisy, self, read, layout)

    def apply(self, values: np.ndarray, origin: Sequence[int], layout: Layout) -> np.ndarray:
        """The noisy form of the values that start at `origin` in the image, with all colours.

        Places outside the image wrap around. Holes and alpha pass through.
        """
        assert not self.needs_extent(layout), "settle the noise first"
        out = np.empty(values.shape, layout.out_dtype)
        piece, room = list(values.shape), _PIECE // layout.frame.channels
        for axis in reversed(range(values.ndim)):
            if axis != layout.channel_axis:
                piece[axis] = max(min(piece[axis], room), 1)
                room //= piece[axis]
        for box in boxes(values.shape, piece):
            start = [first + part.start for first, part in zip(origin, box, strict=True)]
            self._fill(out[box], values[box], start, layout)
        return out

    def _fill(self, out: np.ndarray, clean: np.ndarray, start: list[int], layout: Layout) -> None:
        noisy = self._corrupted(clean, start, layout)
        axis, colors = layout.channel_axis, layout.frame.channels
        out, clean, noisy = (
            array[None] if axis is None else np.moveaxis(array, axis, 0)
            for array in (out, clean, noisy)
        )
        core = tuple(slice(0, size) for size in clean.shape[1:])
        block = Block(clean[:colors], (0,) * len(core), core, layout.frame)
        finish(block, noisy[:colors], out[:colors])
        if layout.alpha:
            cast(clean[-1], out[-1])

    def _corrupted(self, clean: np.ndarray, start: list[int], layout: Layout) -> np.ndarray:
        from bilatdask.kernels import noise as kernel

        *outer, columns = (
            np.arange(first, first + count) % layout.shape[axis] * prod(layout.shape[axis + 1 :])
            for axis, (first, count) in enumerate(zip(start, clean.shape, strict=True))
        )
        rows = np.ravel(sum(np.ix_(*outer), np.int64(0)))
        values = np.array(clean, np.float64, order="C")
        low, high = self.scale or dtype_extent(layout.frame.dtype) or (0.0, 1.0)
        models = {
            "gaussian": kernel.ADDITIVE,
            "speckle": kernel.MULTIPLICATIVE,
            "poisson": kernel.POISSON,
            "random-impulse": kernel.UNIFORM,
        }
        for place, step in enumerate(self.steps):
            strength = sqrt(step.value) if step.parameter == "variance" else step.value
            if step.parameter == "peak":
                strength = (high if high > 0 else high - low) / strength
            elif step.kind == "gaussian" and step.needs_scale:
                strength *= high - low
            key = np.uint64(derived_seed(self.seed, f"{place} {step.kind}"))
            model, salt = models.get(step.kind, kernel.IMPULSE), _SALT_SHARE.get(step.kind, 0.5)
            table = values.reshape(len(rows), -1)
            kernel.corrupt(table, rows, columns, key, model, strength, salt, low, high)
        return values.clip(low, high, out=values) if self.clip else values


def derived_seed(seed: int, word: str) -> int:
    """A seed whose noise is independent of that of `seed`, and of any other word's."""
    digest = hashlib.sha256(f"{seed} {word}".encode(errors="backslashreplace")).digest()
    return int.from_bytes(digest[:8], "little") >> 11  # What JSON's numbers hold exactly.


def checked_seed(seed: Any) -> int:
    if isinstance(seed, str) and re.fullmatch(r"\s*[0-9]{1,100}\s*", seed):
        seed = int(seed)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0 up, got {seed!r}. Try seed=0.")
    return int(seed)


def _read_noisy(noise: Noise, read: Reader, layout: Layout, box: Slices) -> np.ndarray:
    return noise.apply(np.asarray(read(box)), [part.start or 0 for part in box], layout)


def _entries(kind: Any) -> list[tuple[str, dict[str, Any]]]:
    """Each model of a chain, with the parameters that were given for it alone."""
    entries = []
    for entry in kind if isinstance(kind, list | tuple) else [kind]:
        own = dict(entry) if isinstance(entry, Mapping) else {"kind": entry}
        for word in re.split("[+,]", str(own.pop("kind", None))):
            name = word.strip().lower().replace("_", "-")
            name = _ALIASES.get(name, name)
            if name not in KINDS:
                raise InputError(f"The noise kind {word!r} is unknown. {suggest(name, KINDS)}")
            entries.append((name, own))
    if not entries:
        raise InputError(f"kind names no noise. Choose from: {', '.join(KINDS)}.")
    return entries


def _no_such(key: str, kinds: list[str]) -> InputError:
    known = dict.fromkeys(name for kind in kinds for name in KINDS[kind][0])
    return InputError(
        f"{'+'.join(kinds)} noise has no use for {key!r}. Its strength is {' or '.join(known)}."
    )


def _step(kind: str, given: dict[str, Any]) -> Step:
    names, default = KINDS[kind]
    for key in sorted(given.keys() - set(names)):
        raise _no_such(key, [kind])
    if len(given) > 1:
        raise InputError(f"{' and '.join(names)} both set the strength of {kind} noise. Give one.")
    name, value = next(iter(given.items()), (names[0], default))
    number = as_number(value)
    if name == "amount":
        rule, holds = "from 0 to 1", 0 <= number <= 1
    elif kind == "poisson":
        rule, holds = "a positive number", 0 < number < inf
    else:
        rule, holds = "a number from 0 up", 0 <= number < inf
    if not holds:
        raise InputError(f"{name} must be {rule}, got {value!r}. {STRENGTHS[name]}")
    return Step(kind, name, number)


def as_number(value: Any) -> float:
    """A number, or text that spells one, as a float; NaN for anything else."""
    try:
        return nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return nan


def _scale(data_range: Any) -> Extent | None:
    if data_range is None:
        return None
    given = data_range.split(",") if isinstance(data_range, str) else data_range
    ends = [as_number(end) for end in (given if np.ndim(given) else [given])]
    ends = [0.0, *ends] if len(ends) == 1 else ends
    if len(ends) != 2 or not (isfinite(ends[1] - ends[0]) and ends[0] < ends[1]):
        raise InputError(
            f"data_range must be a positive number or a rising pair, got {data_range!r}. "
            "It is the value of white (4095), or of black and white (-1000,3000)."
        )
    return ends[0], ends[1]
