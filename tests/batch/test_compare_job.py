import csv
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import metrics as peer

import bilatdask as bd
from bilatdask.batch import scanning
from bilatdask.batch.comparing import job as compare_job
from bilatdask.cli.main import main
from tests.report.results import Page

CLEAN = np.random.default_rng(0).integers(60, 200, (40, 50, 3), np.uint8)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def compare(capsys):
    def run(*words):
        assert main(["compare", *words, "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def put(path, error=0, image=CLEAN):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image + np.uint8(error)).save(path)


def volumes(rng, shape=(12, 30, 41)):
    clean = rng.uniform(0, 900, shape).astype("f4")
    return clean, clean + rng.normal(0, 40, shape).astype("f4")


def test_two_pictures(compare, capsys, rng):
    noisy = CLEAN + rng.integers(0, 30, CLEAN.shape, np.uint8)
    put("clean.png"), put("noisy.tif", image=noisy)
    found = compare("clean.png", "noisy.tif")
    assert found["psnr"] == pytest.approx(peer.peak_signal_noise_ratio(CLEAN, noisy))
    assert found["ssim"] == pytest.approx(peer.structural_similarity(CLEAN, noisy, channel_axis=-1))
    assert list(found) == ["name", "mse", "psnr", "snr", "ssim", "iqi", "data_range", "pixels"]
    assert (
        main(["compare", "clean.png", "noisy.tif", "--metrics", "psnr", "--data-range", "2550"])
        == 0
    )
    assert capsys.readouterr().out.split()[-3:] == [
        "noisy.tif",
        f"{found['psnr'] + 20:.2f}",
        "2550",
    ]


def test_a_perfect_score_is_valid_json(compare):
    put("clean.png")
    assert float(compare("clean.png", "clean.png")["psnr"]) == np.inf


@pytest.mark.parametrize(
    "name", ["other.zarr", "other.npy", "other.ome.zarr", "other.nii.gz", "slices"]
)
def test_region_by_region_in_any_format(compare, monkeypatch, rng, name):
    monkeypatch.setattr(scanning, "_SMALL_BYTES", 0)
    clean, noisy = volumes(rng)
    bd.save(clean, "clean.zarr", dims="zyx", chunks=(5, 16, 16))
    bd.save(noisy, name, dims="zyx")
    found = compare("clean.zarr", name, *["--stack"] * (name == "slices"))
    expected = bd.metrics.compare(clean, noisy)
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_axes_are_matched_by_name(compare, rng):
    clean, noisy = volumes(rng, (9, 9, 9))
    bd.save(clean, "clean.zarr", dims="zyx")
    bd.save(noisy.transpose(1, 2, 0)[None], "noisy.zarr", dims="tyxz")
    assert compare("clean.zarr", "noisy.zarr")["mse"] == pytest.approx(bd.metrics.mse(clean, noisy))


def test_on_worker_processes(compare, monkeypatch, rng):
    monkeypatch.setattr(scanning, "_SMALL_BYTES", 0)
    clean, noisy = volumes(rng)
    for name, values in {"clean.zarr": clean, "noisy.zarr": noisy}.items():
        bd.save(values, name, dims="zyx", chunks=(6, 16, 41))
    found = compare("clean.zarr", "noisy.zarr", "--cluster", "local", "--workers", "1")
    assert found["ssim"] == pytest.approx(bd.metrics.ssim(clean, noisy))


def test_memory_does_not_grow_with_the_images(compare):
    def peak(rows):
        np.lib.format.open_memmap(f"{rows}.npy", "w+", "f4", (rows, 4096)).flush()
        tracemalloc.start()
        try:
            assert compare(f"{rows}.npy", f"{rows}.npy", "--workers", "1")["pixels"] == rows * 4096
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(4608)  # Loads the kernels, and their scratch memory.
    assert peak(18432) < min(1.2 * peak(4608), 2**25)


def test_each_plane(compare, rng):
    clean, noisy = volumes(rng, (5, 20, 20))
    np.save("clean.npy", clean), np.save("noisy.npy", noisy)
    flags = ["--axes", "y,x", "--per-plane", "--csv", "t.csv", "--report", "r.html"]
    found = compare("clean.npy", "noisy.npy", *flags)
    expected = [
        bd.metrics.ssim(*two, data_range=found["data_range"])
        for two in zip(clean, noisy, strict=True)
    ]
    assert [plane["ssim"] for plane in found["planes"]] == pytest.approx(expected)
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [(int(r["z"]), float(r["ssim"])) for r in rows] == [
        (p["z"], p["ssim"]) for p in found["planes"]
    ]
    assert Path("r_figures/planes-ssim.png").exists()


def test_folders_pair_by_name_and_names_stay_text(compare):
    errors = {"<script>": 1, "=1+1": 3, "deep/b": 2}
    for name, error in errors.items():
        put(f"clean/{name}.png"), put(f"done/{name}.{'tif' if error == 2 else 'png'}", error)
    found = compare("clean", "done", "--csv", "t.csv", "--report", "r.html")
    assert [file["mse"] for file in found["files"]] == [1, 9, 4]
    assert found["mse"] == pytest.approx(14 / 3)
    names = [row[0] for row in csv.reader(Path("t.csv").read_text().splitlines())]
    assert names == ["name", "<script>.png", "'=1+1.png", "deep/b.tif"]
    page = Page(Path("r.html"))
    assert [row[1] for row in page.tables[0][1:]] == ["<script>.png", "deep/b.tif", "=1+1.png"]
    assert [tag for tag, _ in page.tags].count("script") == 1


def test_many_images_against_one_and_references_left_over(compare, capsys):
    put("clean/a.png"), put("clean/b.png"), put("done/a.png", 1), put("done/b.png", 2)
    assert [file["mse"] for file in compare("clean/a.png", "done/*.png")["files"]] == [1, 4]
    assert main(["compare", "clean", "done/a*"]) == 0
    assert "nothing for 1 reference, such as b.png" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("clean/a.png done/b.png", "a.png is 40 x 50 x 3 (y, x, s), and "),
        ("clean done", "The shapes differ"),
        ("clean/a* done", "has no namesake"),
        ("clean done/a.png", "is many images"),
        ("clean/a.png absent.png", "does not exist"),
        ("clean/a.png done/a.png --data-range 0", "data_range must be"),
        ("clean/a.png done/a.png --metrics sim", "Did you mean 'ssim'"),
        ("clean/a.png done/a.png --win-size 41", "does not fit"),
        ("clean/a.png done/a.png --csv taken.csv", "Give --overwrite"),
        ("clean/a.png done/a.png --report done/a.png --overwrite", "must end in .html"),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, capsys, words, message):
    put("clean/a.png"), put("clean/b.png"), put("done/a.png"), put("done/b.png", image=CLEAN[1:])
    Path("taken.csv").write_text("mine")
    monkeypatch.setattr(compare_job, "open_pool", lambda _: pytest.fail("work began"))
    assert main(["compare", *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_images_with_no_valid_pixel_are_refused(capsys):
    np.save("holes.npy", np.full((9, 9), np.nan))
    assert main(["compare", "holes.npy", "holes.npy"]) == 2
    assert "No pixel is valid" in capsys.readouterr().err
