"""Importing one module as soon as another is there.

The xarray accessor must exist in whichever order users import the two packages, yet importing
xarray takes longer than denoising a photograph.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def import_after(library: str, module: str) -> None:
    """Import `module` now if `library` is loaded, or else right after it."""
    if library in sys.modules:
        import_module(module)
    else:
        sys.meta_path.insert(0, _Watcher(library, module))


class _Watcher:
    """A finder that finds nothing itself, and adds a step to the loader that the others find."""

    def __init__(self, library: str, module: str) -> None:
        self.library, self.module, self.searching = library, module, False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != self.library or self.searching:
            return None
        self.searching = True
        try:
            spec = find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_both(library: ModuleType) -> None:
                load(library)
                if library.__name__ == self.library:  # One loader may serve a whole archive.
                    import_module(self.module)

            spec.loader.exec_module = load_both  # type: ignore[method-assign, assignment]
        return spec
