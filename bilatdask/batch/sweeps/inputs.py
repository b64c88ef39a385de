"""The files that a sweep reads: each image, opened with its reference and its guide."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bilatdask.batch.sweeps.pictures import picture_source
from bilatdask.errors import InputError
from bilatdask.formats.listing import is_pattern, list_images
from bilatdask.formats.registry import is_zarr_folder, open_source
from bilatdask.formats.source import Source
from bilatdask.formats.storage import is_remote, normal_path
from bilatdask.search.case import Case

_DECODED_BY_EACH_TASK = 2**22  # Bytes. A larger image that has no chunks is staged once.


@dataclass(frozen=True)
class Inputs:
    cases: list[Case]  # One for each image, with no noise yet.
    several: bool  # Whether they came as a folder, a pattern or a list.

    def sources(self) -> list[Source]:
        found = (one for case in self.cases for one in (case.data, case.reference, case.guide))
        return [source for source in found if source is not None]

    def fingerprints(self) -> dict[str, list[str | None]]:
        """For each image, words that change when it, its reference or its guide does."""
        words = {id(source): source for source in self.sources()}
        taken = {key: source.fingerprint() for key, source in words.items()}
        return {
            case.name: [taken.get(id(one)) for one in (case.data, case.reference, case.guide)]
            for case in self.cases
        }


def is_many(path: str, stack: bool) -> bool:
    """Whether a path stands for several images."""
    if stack or is_remote(path):
        return False
    return is_pattern(path) or (
        os.path.isdir(path) and not is_zarr_folder(path) and not path.lower().endswith(".zarr")
    )


def open_inputs(
    path: str | None,
    pictures: Sequence[str],
    partners: Mapping[str, str | None],
    reading: Mapping[str, Any],
    common: Mapping[str, Any],
) -> Inputs:
    """The images at `path`, or else the built-in `pictures`. `partners` are by role."""
    stack = bool(reading.get("stack"))
    sources: dict[str, Source]
    if path is None:
        sources, several = {name: picture_source(name) for name in pictures}, True
    else:
        several = is_many(path := normal_path(path), stack)
        sources = {name: open_source(one, **reading) for name, one in _named(path, several).items()}
    references, guides = (
        _partners(role, partners[role], list(sources), reading) for role in ("reference", "guide")
    )
    cases = [
        _case(name, source, references.get(name), guides.get(name), common)
        for name, source in sources.items()
    ]
    return Inputs(cases, several)


def staged(cases: Sequence[Case], folder: str) -> list[Case]:
    """The cases, with a raw copy of each large image that can only be decoded whole."""
    copies: dict[int, Source] = {}

    def stage(source: Any) -> Any:
        if source is None or source.info.nbytes <= _DECODED_BY_EACH_TASK:
            return source
        if id(source) not in copies:
            copies[id(source)] = source.stage(folder)
        return copies[id(source)]

    return [
        replace(
            case, data=stage(case.data), reference=stage(case.reference), guide=stage(case.guide)
        )
        for case in cases
    ]


def _named(path: str, several: bool) -> dict[str, str]:
    """Paths by their names: what follows the folder that holds them all."""
    paths = list_images(path) if several else [path]
    root = os.path.commonpath([os.path.dirname(one) for one in paths]) if several else None
    return {os.path.relpath(one, root) if root else os.path.basename(one): one for one in paths}


def _partners(
    role: str, path: str | None, names: list[str], reading: Mapping[str, Any]
) -> dict[str, Source]:
    """One file for all images; or from a folder, the file of each one's name, in any format."""
    if path is None:
        return {}
    if not is_many(path := normal_path(path), bool(reading.get("stack"))):
        return dict.fromkeys(names, open_source(path, **reading))
    paths = _named(path, True)
    stems: dict[str, list[str]] = {}
    for name, one in paths.items():
        stems.setdefault(_stem(name), []).append(one)
    found = {}
    for name in names:
        matches = [paths[name]] if name in paths else stems.get(_stem(name), [])
        if len(matches) != 1:
            raise InputError(
                f"{name} has {'more than one' if matches else 'no'} {role} in {path}. "
                f"Give each image one {role} of its own name."
            )
        found[name] = open_source(matches[0], **reading)
    return found


def _stem(name: str) -> str:
    return os.path.splitext(name.removesuffix(".gz"))[0].removesuffix(".ome")


def _case(
    name: str,
    source: Source,
    reference: Source | None,
    guide: Source | None,
    common: Mapping[str, Any],
) -> Case:
    info = source.info
    try:
        layout = info.layout(guided=guide is not None, **common)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if guide is not None and guide.info.shape != info.shape:
        raise InputError(
            f"The guide has shape {guide.info.shape} and {name} has {info.shape}. They must match."
        )
    case = Case(name, source, layout, guide=guide, chunks=info.chunks if source.piecewise else None)
    if reference is None:
        return case
    clean = reference.info
    return case.with_reference(
        reference, clean.shape, clean.dtype, common.get("nodata", clean.nodata)
    )
