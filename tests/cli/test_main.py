"""Help, completion, `methods` and `demo`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

import bilatdask as bd
from bilatdask.cli.main import COMMANDS, main
from bilatdask.filters.registry import METHODS


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_fits_two_screens_and_has_an_example(capsys, command):
    assert main([*command, "--help"]) == 0
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 72
    assert " ".join(["bilatdask", *command]) in text.partition("Example")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [(["denoize"], "denoise"), (["denoise", "a", "b", "--sigma-rnage", "3"], "--sigma-range")],
)
def test_a_typo_gets_one_line_with_the_nearest_word(capsys, words, message):
    assert main(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("de", "denoise demo"), ("denoise --method dual", "dual-domain"), ("info --ser", "--series")],
)
def test_completion_in_bash(typed, offered):
    script = """
        PATH=$1:$PATH; eval "$(_BILATDASK_COMPLETE=bash_source bilatdask)"
        COMP_WORDS=(bilatdask $2); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        _bilatdask_completion bilatdask; echo "${COMPREPLY[@]}"
    """
    command = ["bash", "-c", script, "bash", Path(sys.executable).parent, typed]
    assert subprocess.check_output(command, text=True).strip() == offered


def test_methods_lists_all_with_their_parameters(capsys):
    assert main(["methods", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)
    assert [method["name"] for method in listed] == list(METHODS)
    for method in listed:
        assert method["summary"]
        assert all(entry["description"] for entry in method["parameters"].values()), method["name"]
    assert main(["methods"]) == main(["methods", "bilateral"]) == 0
    text = capsys.readouterr().out
    assert "dual-domain" in text
    assert "--window disc|square" in text
    assert main(["methods", "medain"]) == 2
    assert "Did you mean 'median'?" in capsys.readouterr().err


def test_demo_tunes_itself_on_chunks_and_leaves_a_picture_and_a_report(tmp_path, capsys):
    folder = tmp_path / "my demo"
    assert main(["demo", str(folder), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["method"] == "auto"
    assert result["psnr"] > result["psnr_before"] + 6
    assert zarr.open_array(result["denoised"]).nchunks > 1
    noisy, denoised = (bd.open(result[name]).compute() for name in ("noisy", "denoised"))
    np.testing.assert_allclose(denoised, bd.denoise(noisy), atol=1)
    with Image.open(folder / "before-and-after.png") as picture:
        assert picture.width > 2 * noisy.sizes["x"]
    assert "data:image" in (folder / "report.html").read_text()

    assert main(["demo", str(folder)]) == 2
    assert "--overwrite" in capsys.readouterr().err
