import json

import numpy as np
import pytest

import bilatdask as bd
from bilatdask.cli.main import main


@pytest.fixture
def info(capsys):
    def run(*words):
        assert main(["info", *map(str, words)]) == 0
        return capsys.readouterr().out

    return run


def test_time_and_channels_are_independent(samples, info):
    facts = json.loads(info(samples / "formats/omezarr/5d_dataset_v5.ome.zarr", "--json"))
    assert (facts["shape"], facts["dtype"], facts["levels"]) == ([4, 3, 16, 64, 64], "uint8", 2)
    assert (facts["filtered"], facts["independent"]) == (list("zyx"), list("tc"))
    assert facts["channels"][1] == {"name": "NLStdTomato", "color": "FF0000"}


def test_the_text_shows_scale_and_roles(samples, info):
    text = " ".join(info(samples / "noisy/aniso_vox.nii.gz").split())
    assert "pixel size x 4 mm, y 4 mm, z 5 mm" in text and "sigma scale x 1, y 1, z 0.8" in text
    text = " ".join(info(samples / "noisy/landsat7_RGB.byte.tif").split())
    assert "CRS EPSG:32618 nodata 0" in text and "filtered y, x colour s" in text


@pytest.mark.parametrize(
    ("shape", "flags", "filtered", "color"),
    [
        ((8, 8, 8), (), "zyx", None),
        ((8, 8, 8), ("--axes", "y,x"), "yx", None),
        ((8, 8, 8), ("--dims", "tyx"), "yx", None),
        ((8, 8, 3), ("--dims", "YXS"), "yx", "s"),
        ((8, 8, 3), ("--channel-axis", "-1"), "yx", "s"),
        ((8, 8, 3), ("--dims", "yxc", "--channel-axis", "c"), "yx", "c"),
    ],
)
def test_flags_change_what_would_be_filtered(shape, flags, filtered, color, tmp_path, info):
    np.save(tmp_path / "a.npy", np.zeros(shape))
    facts = json.loads(info(tmp_path / "a.npy", *flags, "--json"))
    assert (facts["filtered"], facts["color"]) == (list(filtered), color)


def test_sigma_may_have_a_unit(samples, tmp_path, denoise, info):
    source = samples / "noisy/aniso_vox.nii.gz"
    denoise(source, tmp_path / "out.nii", "--sigma-spatial", "0.6cm")
    expected = bd.bilateral(
        bd.open(source).values, sigma_spatial=(1.5, 1.5, 1.2), radius=2, sigma_range=20
    )
    np.testing.assert_array_equal(bd.open(tmp_path / "out.nii"), expected)
    assert json.loads(info(tmp_path / "out.nii", "--json"))["provenance"]["method"] == "bilateral"
