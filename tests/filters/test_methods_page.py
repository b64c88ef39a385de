"""docs/methods.md says what the registry holds."""

import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

from bilatdask.filters.registry import METHODS, filter_class

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "methods.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^### `(.+?)`\n(.*?)(?=^##|\Z)", PAGE, re.MULTILINE | re.DOTALL))


def test_every_method_has_a_section():
    assert set(SECTIONS) == set(METHODS)


@pytest.mark.parametrize("method", METHODS)
def test_the_parameter_table_is_true(method):
    kind = filter_class(method)
    table = SECTIONS[method].split("| parameter | default | meaning |\n")[1].split("\n\n")[0]
    rows = {name: rest for name, *rest in re.findall(r"\| `(\w+)` \| (.+?) \| (.+) \|", table)}
    assert set(rows) == set(kind.parameter_fields())
    for name, field in kind.parameter_fields().items():
        default, meaning = rows[name]
        if field.default is not None:
            assert default == f"`{field.default}`", name
        elif default.endswith(" x noise") and name in getattr(kind, "per_noise", ()):
            assert float(default.split()[0]) == kind.per_noise[name], name
        if get_origin(field.annotation) is Literal:
            assert all(f"`{choice}`" in meaning for choice in get_args(field.annotation)), name


@pytest.mark.parametrize("method", METHODS)
def test_it_has_its_pictures(method):
    pictures = re.findall(r"!\[.*?\]\((.+?)\)", SECTIONS[method])
    assert f"images/methods/{method}.png" in pictures
    assert all((DOCS / picture).is_file() for picture in pictures)
