"""Which axes of an array are filtered, which is colour, and which are independent planes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real

import numpy as np
from numpy.typing import DTypeLike

from bilatdask import limits
from bilatdask.chunked.frame import Frame
from bilatdask.errors import InputError, suggest

Axis = int | str

_NAMES = {
    "z": ("z",),
    "y": ("y", "lat", "latitude", "row"),
    "x": ("x", "lon", "longitude", "col", "column"),
    "s": ("s", "sample", "samples", "rgb", "rgba", "color", "colour"),
    "c": ("c", "channel", "channels", "band"),
    "t": ("t", "time", "series"),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names}


def axis_role(name: str) -> str | None:
    """What an axis's name says it is: z, y, x, s (colour samples), c (channels), t, or nothing."""
    return _ROLES.get(name.lower())


@dataclass(frozen=True)
class Layout:
    """The role of each axis of an array. Build it with `lay_out`."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # Filtered, in the order of per-axis parameters.
    channel_axis: int | None  # Colour samples, which share one weight.
    alpha: bool  # The last colour sample passes through.
    group_axis: int | None  # Acquisition channels, each with statistics of its own.
    frame: Frame
    out_dtype: np.dtype

    @property
    def plane_axes(self) -> tuple[int, ...]:
        """The axes whose entries are filtered independently."""
        taken = (*self.axes, self.channel_axis)
        return tuple(axis for axis in range(len(self.shape)) if axis not in taken)

    @property
    def groups(self) -> int:
        """How many sets of statistics, and so of settled filters, the array has."""
        return 1 if self.group_axis is None else self.shape[self.group_axis]

    def spread(self, values: Sequence[int], elsewhere: int = 0) -> tuple[int, ...]:
        """Values for the filtered axes, as one for each axis of the array."""
        given = dict(zip(self.axes, values, strict=True))
        return tuple(given.get(axis, elsewhere) for axis in range(len(self.shape)))


def lay_out(
    shape: Sequence[int],
    stored: DTypeLike,
    *,
    dims: Sequence[Hashable] | None = None,
    channel_axis: Axis | None = None,
    axes: Axis | Sequence[Axis] | None = None,
    mode: str = "mirror",
    nodata: float | None = None,
    dtype: DTypeLike | None = None,
    alpha: bool = False,
    spacing: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    guided: bool = False,
) -> Layout:
    """Check the common options against an array's shape and dtype, and give its axes roles."""
    shape = tuple(shape)
    if not shape or not all(size > 0 for size in shape):  # Dask's unknown sizes are NaN.
        raise InputError(
            f"The image is empty or of unknown size: its shape is {shape}. "
            "Every axis needs at least one pixel."
        )
    names = [str(dim) for dim in dims] if dims is not None else []
    roles = [axis_role(name) for name in names] or [None] * len(shape)
    channel = None if channel_axis is None else _index("channel_axis", channel_axis, names, shape)
    filtered = None if axes is None else _indices(axes, names, shape)
    if channel is None and "s" in roles and roles.index("s") not in (filtered or ()):
        channel = roles.index("s")
    if filtered is None:
        filtered = _default_axes(shape, roles, channel)
    _check_axes(filtered, channel, shape)

    alpha = channel is not None and shape[channel] > 1 and bool(alpha)
    alpha |= channel is not None and bool(names) and names[channel].lower() == "rgba"
    channels = 1 if channel is None else shape[channel] - alpha
    if channels > limits.MAX_COLOR_CHANNELS:
        raise InputError(
            f"channel_axis has {channels} entries; at most {limits.MAX_COLOR_CHANNELS} can share "
            "one weight. Check that it is the right axis, or filter them apart with axes."
        )
    group = next(
        (a for a, role in enumerate(roles) if role == "c" and a not in (*filtered, channel)), None
    )
    sizes = tuple(abs(float((spacing or {}).get(names[a], 0))) for a in filtered if names)
    spaced = bool(sizes) and all(size > 0 and isfinite(size) for size in sizes)
    source = _real_dtype("The image's dtype", stored)
    frame = Frame(
        shape=tuple(shape[axis] for axis in filtered),
        dtype=source,
        channels=channels,
        mode=mode,
        nodata=_nodata(nodata, source),
        spacing=sizes if spaced else None,
        units=tuple((units or {}).get(names[a]) for a in filtered) if spaced else None,
        guided=guided,
    )
    out = source if dtype is None else _real_dtype("dtype", dtype)
    _nodata(frame.nodata, out)
    return Layout(shape, filtered, channel, alpha, group, frame, out)


def _index(option: str, axis: object, names: list[str], shape: tuple[int, ...]) -> int:
    if isinstance(axis, str) and axis.strip().removeprefix("-").isdecimal():
        axis = int(axis)
    if isinstance(axis, str):
        word = axis.strip()
        for spelt in (names, [n.lower() for n in names], [axis_role(n) for n in names]):
            if word in spelt:
                return spelt.index(word)
        remedy = suggest(word, names) if names else "The axes have no names: give their numbers."
        raise InputError(f"{option} names {axis!r}, which is no axis of the image. {remedy}")
    ndim = len(shape)
    if isinstance(axis, bool) or not isinstance(axis, Integral) or not -ndim <= int(axis) < ndim:
        raise InputError(
            f"{option} has {axis!r}, but the image has {ndim} axes. "
            f"Give an axis's name, or its number from {-ndim} to {ndim - 1}."
        )
    return int(axis) % ndim


def _indices(axes: object, names: list[str], shape: tuple[int, ...]) -> tuple[int, ...]:
    if isinstance(axes, str):
        letters = axes not in names and len(axes) > 1 and set(axes) <= set("zyx")
        axes = list(axes) if letters else axes.split(",")
    listed = axes if isinstance(axes, Sequence | np.ndarray) else [axes]
    return tuple(_index("axes", axis, names, shape) for axis in listed)


def _default_axes(
    shape: tuple[int, ...], roles: list[str | None], channel: int | None
) -> tuple[int, ...]:
    others = [axis for axis in range(len(shape)) if axis != channel]
    spatial = [axis for axis in others if roles[axis] in ("z", "y", "x")]
    if spatial:
        # A single z plane is a picture, not a volume of mirrored copies.
        deep = [axis for axis in spatial if shape[axis] > 1 or roles[axis] != "z"]
        return tuple(deep or spatial)
    if channel is None and not any(roles) and len(shape) == 3 and 2 <= shape[-1] <= 4:
        raise InputError(
            f"An array of shape {shape} could be a colour picture or a thin volume. "
            "Give channel_axis=-1 for colour, or axes=(0, 1, 2) for a volume."
        )
    return tuple(axis for axis in others if roles[axis] is None)


def _check_axes(axes: tuple[int, ...], channel: int | None, shape: tuple[int, ...]) -> None:
    if len(set(axes)) < len(axes):
        raise InputError(f"axes {axes} has an axis twice. Name each once.")
    if channel in axes:
        raise InputError(f"Axis {channel} is both channel_axis and in axes. Leave it out of axes.")
    if not 1 <= len(axes) <= 3:
        raise InputError(
            f"{len(axes)} axes of shape {shape} would be filtered, but filters work on 1 to 3. "
            "Choose them with axes, and name any colour axis with channel_axis."
        )


def _real_dtype(what: str, dtype: DTypeLike) -> np.dtype:
    try:
        found = np.dtype(dtype)
    except TypeError:
        found = np.dtype(object)
    if found.kind not in "biuf":
        raise InputError(
            f"{what} is {dtype}, which holds no real numbers. "
            "Use an integer or float type, such as uint16 or float32."
        )
    return found.newbyteorder("=")


def _nodata(nodata: object, dtype: np.dtype) -> float | None:
    """nodata as the dtype holds it. NaN and infinities are holes already."""
    if nodata is None:
        return None
    if not isinstance(nodata, Real):
        raise InputError(f"nodata must be a number, got {nodata!r}. Give the value of a hole.")
    if not isfinite(nodata):
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            held = float(dtype.type(nodata))
        if isfinite(held):
            return held
    else:
        whole, span = int(nodata), np.iinfo("u1" if dtype.kind == "b" else dtype)  # type: ignore[call-overload]
        if whole == nodata and span.min <= whole <= span.max:
            return whole
    raise InputError(
        f"nodata is {nodata}, which {dtype} cannot hold. Correct nodata, or choose another dtype."
    )
