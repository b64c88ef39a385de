"""Where reports, figures and tables go, and the checks that keep them from harming anything."""

import os
import re
from collections.abc import Iterable, Mapping

from bilatdask.errors import InputError
from bilatdask.formats.guards import check_target
from bilatdask.formats.listing import is_clutter
from bilatdask.formats.records import FORMAT_VERSION, checked_record
from bilatdask.formats.registry import is_zarr_folder
from bilatdask.formats.storage import Folder, is_remote, normal_path

Path = str | os.PathLike

# Lists the figures of the last report, so that the next removes those and nothing else.
_FIGURES_RECORD = ".figures.json"


def figures_folder(page: Path) -> str:
    """The folder beside a page that holds its figures as PNG."""
    return f"{os.path.splitext(normal_path(page))[0]}_figures"


def put_file(path: Path, content: bytes) -> None:
    """Store a file whole or not at all, on a disk or at an fsspec address."""
    parent, _, name = normal_path(path).rpartition("/")
    Folder(parent).put(name, content)


def check_file(
    path: Path, endings: tuple[str, ...], *, overwrite: bool = False, keep: Iterable[Path] = ()
) -> None:
    """Refuse a file that cannot be made, or would replace or enter one of the images `keep`."""
    path = normal_path(path)
    if not path.lower().endswith(endings):
        raise InputError(f"The name {path} must end in {' or '.join(endings)}.")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    for image in map(_resolved, keep):
        is_store = image.lower().endswith(".zarr") or is_zarr_folder(image)
        if _resolved(path) == image or (is_store and _resolved(path).startswith(f"{image}/")):
            raise InputError(f"{path} would change the image {image}. Put it elsewhere.")
    if not is_remote(path):
        check_target(path, None, overwrite)
    elif not overwrite and Folder(path).exists():
        raise InputError(f"{path} exists. Give --overwrite to replace it, or choose another name.")


def check_report(path: Path, *, overwrite: bool = False, keep: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a page whose file or figures would harm anything."""
    keep = list(keep)
    check_file(path, (".html", ".htm"), overwrite=overwrite, keep=keep)
    folder = figures_folder(path)
    for image in map(_resolved, keep):
        if f"{image}/".startswith(f"{_resolved(folder)}/"):
            raise InputError(f"The figures would go to {folder}, with {image}. Rename the report.")
    if os.path.isfile(folder) or (
        _recorded(folder) is None and not all(map(is_clutter, Folder(folder).names()))
    ):
        raise InputError(f"The figures would go to {folder}, which is in use. Rename the report.")


def put_report(path: Path, page: str, figures: Mapping[str, bytes]) -> None:
    """Store the figures in place of the last report's, and then the page."""
    folder = Folder(figures_folder(path))
    stale = set(_recorded(folder.root) or ()) - figures.keys()
    for name in stale:
        folder.remove(name)
    if figures or stale:
        folder.put_json(_FIGURES_RECORD, {"format_version": FORMAT_VERSION, "files": [*figures]})
    for name, content in figures.items():
        folder.put(name, content)
    put_file(path, page.encode())


def _recorded(folder: str) -> list[str] | None:
    record = checked_record(Folder(folder).get(_FIGURES_RECORD), folder)
    if record is None:
        return None
    return [name for name in record.get("files", ()) if re.fullmatch(r"[\w-]+\.png", str(name))]


def _resolved(path: Path) -> str:
    path = normal_path(path)
    return path if is_remote(path) else os.path.realpath(path)
