"""One module a file format, behind one interface. Each format's module loads on first use.

`open_source` gives a `Source` (an `ImageInfo`, and pixels on demand); `plan_output` gives an
`Output`, which is written in chunks and appears under its name only when whole.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bilatdask.formats.image import ImageInfo
    from bilatdask.formats.listing import list_images
    from bilatdask.formats.output import Output, work_folder
    from bilatdask.formats.registry import open_source, plan_output, read_provenance
    from bilatdask.formats.source import ArraySource, Source
    from bilatdask.formats.storage import Folder

_HOMES = {
    "ArraySource": "source",
    "Folder": "storage",
    "ImageInfo": "image",
    "Output": "output",
    "Source": "source",
    "list_images": "listing",
    "open_source": "registry",
    "plan_output": "registry",
    "read_provenance": "registry",
    "work_folder": "output",
}

__all__ = [
    "ArraySource",
    "Folder",
    "ImageInfo",
    "Output",
    "Source",
    "list_images",
    "open_source",
    "plan_output",
    "read_provenance",
    "work_folder",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
