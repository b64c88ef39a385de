"""The examples of the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image
from skimage import data

from bilatdask import limits
from bilatdask.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture
def folder(tmp_path, monkeypatch, rng):
    """The files that examples speak of."""

    def noisy(clean):
        return np.clip(clean + rng.normal(0, 15, clean.shape), 0, 255).astype("u1")

    monkeypatch.chdir(tmp_path)
    clean = data.camera()[64:320:2, 128:384:2]
    Image.fromarray(clean).save("clean.png")
    Image.fromarray(noisy(clean)).save("noisy.png")
    Path("photos").mkdir()
    for number in range(3):
        Image.fromarray(noisy(np.rot90(clean, number))).save(f"photos/photo{number}.png")
    stack = noisy(np.stack([clean[z : z + 64, :64] for z in range(12)])).astype("u2")
    zarr.create_array("stack.zarr", data=stack, chunks=(6, 32, 32), dimension_names=tuple("zyx"))
    shutil.copytree(ROOT / "jobs", "jobs", ignore=shutil.ignore_patterns("results"))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, folder):
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for line in re.findall(r"^\$ bilatdask (.*)", text.replace("\\\n", " "), re.M):
            assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_limit_is_stated_with_its_value():
    rows = re.findall(
        r"\| (2\^\d+|[\d,]+)[^|]* \| `(MAX_\w+)` \|", (ROOT / "docs/limits.md").read_text()
    )
    stated = {name: 2 ** int(n[2:]) if "^" in n else int(n.replace(",", "")) for n, name in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}
