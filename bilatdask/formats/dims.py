"""Names for an image's axes: the file's, the user's, or the usual ones."""

from collections.abc import Sequence

from bilatdask.chunked.layout import axis_role
from bilatdask.errors import InputError
from bilatdask.formats.image import ImageInfo

_MEANING = "z, y, x are space, s is colour samples, c is independent channels and t is time"


def role(dim: str) -> str:
    """The letter of `tczyxs` that a name stands for; any other name stands for itself."""
    return axis_role(dim) or dim


def unnamed(ndim: int) -> tuple[str, ...]:
    """The dims of an array whose file names no axis."""
    return ("",) * ndim


def parse_dims(dims: str | Sequence[str]) -> tuple[str, ...]:
    """`zyx`, `ZYX`, `time,y,x` or a list of names, as a tuple."""
    if isinstance(dims, str):
        dims = dims.split(",") if "," in dims else list(dims.replace(" ", ""))
    names = (str(name).strip() for name in dims)
    return tuple(name.lower() if len(name) == 1 else name for name in names)


def name_axes(
    info: ImageInfo, name: str, dims: str | Sequence[str] | None, channel_axis: int | None = None
) -> ImageInfo:
    """The info with a name for every axis. `name` is the image's, for messages."""
    if dims is not None:
        return renamed(info, _checked(parse_dims(dims), info, name))
    names = list(info.dims)
    if channel_axis is not None:
        if not -info.ndim <= channel_axis < info.ndim:
            raise InputError(f"channel_axis is {channel_axis}, but {name} has {info.ndim} axes.")
        names = ["c" if dim == "s" else dim for dim in names]
        if role(names[channel_axis]) in ("y", "x"):
            names = list(unnamed(info.ndim))
        names[channel_axis] = "s"
    roles = [role(dim) for dim in names]
    if len(set(names)) < len(names) and all(names):
        names, roles = list(unnamed(info.ndim)), list(unnamed(info.ndim))
    free = [axis for axis, kind in enumerate(roles) if kind not in tuple("tczyxs")]
    if sum(kind in ("z", "y", "x") for kind in roles) >= min(2, info.ndim):
        free = [axis for axis in free if not names[axis]]
    elif free == list(range(info.ndim)) and info.ndim >= 3 and 2 <= info.shape[-1] <= 4:
        lead = "tz"[max(0, 5 - info.ndim) :]
        raise InputError(
            f"{name} has shape {info.shape} and does not say what its axes are: the last could "
            f"be colour or width. Give --dims (dims= in Python), such as {lead}yxs for colour, "
            f"{lead}yxc for independent channels or {'ctzyx'[-info.ndim :]} for a volume."
        )
    spare = [letter for letter in "xyztc" if letter not in roles]
    for axis in reversed(free):
        # Past y and x, a name that the file gave says more than a guess.
        if not names[axis] or _is_placeholder(names[axis]) or spare[:1] in (["x"], ["y"]):
            names[axis] = spare.pop(0) if spare else f"axis{axis}"
    guessed = [new for old, new in zip(info.dims, names, strict=True) if old != new]
    if guessed and (info.ndim - ("s" in names) > 2 or any(info.dims)) and channel_axis is None:
        info = info.with_note(f"its axes count as {', '.join(names)}; --dims says otherwise")
    return renamed(info, tuple(names))


def _is_placeholder(name: str) -> bool:
    return name.startswith(("dim_", "phony_dim_"))


def _checked(dims: tuple[str, ...], info: ImageInfo, name: str) -> tuple[str, ...]:
    given = ",".join(dims)
    if len(dims) != info.ndim:
        raise InputError(
            f"--dims {given} names {len(dims)} axes, but {name} has {info.ndim}, "
            f"with shape {info.shape}. Give one letter for each: {_MEANING}."
        )
    if not all(dims) or len({role(dim) for dim in dims}) < len(dims):
        raise InputError(f"--dims {given} must give each axis a name of its own: {_MEANING}.")
    if not any(role(dim) in ("z", "y", "x") for dim in dims):
        raise InputError(f"--dims {given} names no axis to filter: {_MEANING}.")
    return dims


def renamed(info: ImageInfo, dims: tuple[str, ...]) -> ImageInfo:
    """The info under new axis names. Sizes of pixels stay with their axes."""
    if dims == info.dims:
        return info
    new = dict(zip(info.dims, dims, strict=True))

    def moved(table: dict) -> dict:
        # The spacing of planes means nothing once they are called times or channels.
        kinds = {"z": "space", "y": "space", "x": "space", "t": "time", "c": "", "s": ""}
        return {
            new[dim]: value
            for dim, value in table.items()
            if dim in new
            and kinds.get(role(dim), kinds.get(role(new[dim]))) == kinds.get(role(new[dim]))
        }

    descending = moved(dict.fromkeys(info.meta.get("descending", ())))
    return info.replace(
        dims=dims,
        meta=info.meta | ({"descending": list(descending)} if "descending" in info.meta else {}),
        spacing=moved(info.spacing),
        units=moved(info.units),
        origin=moved(info.origin),
        alpha=info.alpha and role(new.get("s", "s")) == "s" and "s" in map(role, dims),
        channels=info.channels if {role(new.get(k, "")) for k in "cs"} & {"c", "s"} else (),
    )


def axis_of(info: ImageInfo, letter: str) -> int | None:
    """The axis that has a role, if any has."""
    return next((axis for axis, dim in enumerate(info.dims) if role(dim) == letter), None)


def scale_of(info: ImageInfo, axis: int | None) -> tuple[float | None, str | None, float | None]:
    """The spacing, unit and origin of an axis; None for each that is not known."""
    dim = "" if axis is None else info.dims[axis]
    return info.spacing.get(dim), info.units.get(dim), info.origin.get(dim)


def arrangement(
    info: ImageInfo, order: str, format_name: str, spare_places: str = "tzcs"
) -> list[int | None]:
    """For each letter of a format's axis order, the image's axis that goes there, or None.

    Axes that the format has no name for take one of the spare places; axes of length one that
    find no place are left out.
    """
    roles = [role(dim) for dim in info.dims]
    places: list[int | None] = [roles.index(k) if k in roles else None for k in order]
    for axis, kind in enumerate(roles):
        if axis in places:
            continue
        wishes = {"s": "c", "c": "tzs"}.get(kind, "tzc")
        spare = [order.index(k) for k in wishes if k in order and k in spare_places]
        spare = [place for place in spare if places[place] is None]
        if spare:
            places[spare[0]] = axis
        elif info.shape[axis] > 1:
            sizes = ", ".join(f"{dim}={size}" for dim, size in info.sizes.items())
            raise InputError(
                f"{format_name} cannot hold an image with axes {sizes}: it has no place for "
                f"{info.dims[axis]}. Write .zarr or .tif, or correct the axes with --dims."
            )
    return places
