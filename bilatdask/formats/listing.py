"""The images in a folder, or that a pattern matches."""

import glob
import os
import re

from bilatdask.errors import InputError
from bilatdask.formats.registry import format_by_name, is_zarr_folder
from bilatdask.formats.storage import Folder, is_remote, normal_path


def natural_key(path: str) -> tuple[list[str | int], str]:
    """A sort key under which slice2 comes before slice10."""
    words = re.split(r"(\d+)", path.casefold())
    return [int(word) if place % 2 else word for place, word in enumerate(words)], path


def is_clutter(name: str) -> bool:
    """Whether a file is one that operating systems leave beside a user's own."""
    return name.startswith(".") or name.lower() in ("thumbs.db", "desktop.ini", "__macosx")


def is_pattern(path: str | os.PathLike) -> bool:
    """Whether this is a glob, and not the name of something that exists."""
    text = os.fspath(path)
    return bool(re.search(r"[*?\[]", text)) and not os.path.exists(text)


def list_images(where: str | os.PathLike, *, recursive: bool = False) -> list[str]:
    """The absolute paths of the images in a folder or matching a glob, in natural order.

    Hidden files, `Thumbs.db` and files of no known format are left out. A Zarr store counts as
    one image.

    >>> list_images("slices/*.png")  # doctest: +SKIP
    ['/data/slices/slice1.png', '/data/slices/slice2.png', '/data/slices/slice10.png']
    """
    root = normal_path(where)
    if is_remote(root) or not is_pattern(root):
        if not Folder(root).exists():
            raise InputError(f"{root} does not exist. Check the path.")
        found = _walk(root, recursive)
    else:
        matches = glob.glob(root, recursive=True)
        found = [path for path in matches if _is_image(path)]
    if not found:
        raise InputError(f"{root} holds no image of a known format. See docs/formats.md.")
    return sorted(found, key=natural_key)


def _is_image(path: str) -> bool:
    if is_clutter(os.path.basename(path)):
        return False
    return is_zarr_folder(path) if os.path.isdir(path) else format_by_name(path) is not None


def _walk(root: str, recursive: bool) -> list[str]:
    if _is_image(root):
        return [root]
    found = []
    for name in Folder(root).names():
        path = f"{root}/{name}"
        if _is_image(path):
            found.append(path)
        elif recursive and os.path.isdir(path) and not is_clutter(name):
            found += [] if os.path.islink(path) else _walk(path, recursive)
    return found
