import numpy as np
import pytest
from PIL import Image

from bilatdask.chunked.layout import lay_out
from bilatdask.errors import InputError
from bilatdask.report.crops import Crop, Pair, crop_box, describe_box, picture
from bilatdask.report.figures import before_after_png
from bilatdask.report.pages import check_report, comparison_report, denoise_report, sweep_report
from tests.report.results import AWKWARD, Page, grid, pair

SIGMAS = ["sigma_spatial", "sigma_range"]


def figures(folder):
    return sorted(path.name for path in (folder / "r_figures").glob("*.png"))


def test_a_sweep_has_a_ranking_curves_a_heat_map_and_pictures(tmp_path):
    rows = [*grid(image="a"), *({**row, "image": "b", "psnr": row["psnr"] + 2} for row in grid())]
    rows.append({"image": "a", "method": "bilateral", "sigma_spatial": 9, "psnr": np.nan})
    pictures = {"sheet": [Crop("best", pair().after)], "pairs": [pair()]}
    sweep_report(tmp_path / "r.html", rows, parameters=SIGMAS, metrics=["psnr"], **pictures)
    page = Page(tmp_path / "r.html")
    (table,) = page.tables
    assert table[:2] == [
        ["#", "method", *SIGMAS, "PSNR (dB)", "Time (s)"],
        ["1", "bilateral", "2", "40", "31.00", "0.200"],
    ]
    assert "12 candidates on 2 images" in page.text
    assert figures(tmp_path) == [
        "before-after.png",
        "contact-sheet.png",
        "curve-bilateral-sigma_range.png",
        "curve-bilateral-sigma_spatial.png",
        "heat-map-bilateral-sigma_spatial-sigma_range.png",
    ]


def test_each_noise_is_ranked_apart_and_errors_rank_low(tmp_path):
    rows = [
        {"noise": noise, "method": method, "radius": radius, "mse": mse}
        for noise, errors in {"faint": (3, 2, 0), "strong": (5, 9, 7)}.items()
        for (method, radius), mse in zip(
            [("median", [1, 2]), ("median", "2um"), ("wavelet", None)], errors, strict=True
        )
    ]
    sweep_report(tmp_path / "r.html", rows, parameters=["radius"], metrics=["mse"])
    best, faint, strong = Page(tmp_path / "r.html").tables
    assert best[1:] == [
        ["faint", "wavelet", "\N{EN DASH}", "0"],
        ["strong", "median", "1, 2", "5.000"],
    ]
    assert [float(row[-1]) for row in faint[1:] + strong[1:]] == [0, 2, 3, 5, 7, 9]
    assert figures(tmp_path) == [
        "curve-median-radius.png",
        "methods-faint.png",
        "methods-strong.png",
    ]


def test_a_large_scattered_sweep_gives_a_small_page(tmp_path, rng):
    points = rng.uniform(0, 3, (5000, 2))
    rows = [{"a": 10**a, "b": b, "psnr": 30 - (a - 1) ** 2 - (b - 2) ** 2} for a, b in points]
    rows.append({"a": 1.0, "b": 1.0, "psnr": np.inf})
    sweep_report(tmp_path / "r.html", rows, parameters=["a", "b"], metrics=["psnr"])
    assert (tmp_path / "r.html").stat().st_size < 1e6
    page = Page(tmp_path / "r.html")
    assert page.tables[0][1][-1] == "\N{INFINITY}"
    assert "The first 50 of 5,001 rows" in page.text


def test_a_terabyte_is_hardly_read_and_gives_a_small_page(tmp_path, rng):
    layout, sizes = lay_out((8192,) * 3, "u2"), []

    def read(box):
        values = rng.integers(0, 65535, [part.stop - part.start for part in box], np.uint16)
        sizes.append(values.nbytes)
        return values

    box = crop_box(layout, read)
    crops = (picture(read(box), layout) for _ in range(2))
    shown = Pair("huge.zarr", *crops, describe_box(box, layout, "zyx"))
    denoise_report(tmp_path / "r.html", [shown], rows=[{"name": n} for n in range(50_000)])
    assert sum(sizes) < 4e6
    assert (tmp_path / "r.html").stat().st_size < 1.2e6
    assert shown.where in Page(tmp_path / "r.html").text


def test_names_stay_text(tmp_path):
    names = [*AWKWARD, "not-utf8-\udcff.png"]
    rows = [{"name": name, "psnr": 20.0 + place} for place, name in enumerate(names)]
    comparison_report(tmp_path / "r.html", rows, scores={"psnr": 21}, pairs=[pair(AWKWARD[2])])
    page = Page(tmp_path / "r.html")
    assert [row[1] for row in page.tables[0][1:]] == ["not-utf8-\\udcff.png", *AWKWARD[::-1]]
    assert [tag for tag, _ in page.tags].count("script") == 1
    assert all(given["src"].startswith("data:") for tag, given in page.tags if tag == "img")


@pytest.mark.parametrize(
    "pixels", [np.full((1, 1), 7), np.full((3, 700, 3), np.nan), np.eye(4) * 1e300]
)
def test_odd_pictures(tmp_path, pixels):
    denoise_report(tmp_path / "r.html", [Pair("odd", pixels, pixels)])
    assert "RMS 0." in Page(tmp_path / "r.html").text


def test_the_before_and_after_figure_resamples_nothing(tmp_path):
    shown = pair(shape=(300, 400))
    before_after_png(tmp_path / "new" / "figure.png", shown)
    figure = np.asarray(Image.open(tmp_path / "new" / "figure.png").convert("L")).tobytes()
    assert all(row.tobytes() in figure for row in (*shown.before, *shown.after))


def test_a_new_report_replaces_only_the_figures_of_the_last(tmp_path):
    denoise_report(tmp_path / "r.html", [pair(), pair()])
    (tmp_path / "r_figures" / "mine.png").write_text("mine")
    with pytest.raises(InputError, match="Give --overwrite"):
        check_report(tmp_path / "r.html")
    check_report(tmp_path / "r.html", overwrite=True)
    denoise_report(tmp_path / "r.html", [pair()])
    assert figures(tmp_path) == ["before-after.png", "mine.png"]


def test_a_report_at_an_fsspec_address(tmp_path):
    address = f"memory://{tmp_path.name}/r.html"
    check_report(address)
    denoise_report(address, [pair()])
    check_report(address, overwrite=True)
    with pytest.raises(InputError, match="Give --overwrite"):
        check_report(address)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("in.png", "must end in .html"),
        ("in.zarr/r.html", "would change the image"),
        ("out.html", "figures would go to"),
        ("mine.html", "is in use"),
        ("in.png/r.html", "not a folder"),
    ],
)
def test_a_report_that_would_do_harm_is_refused(tmp_path, name, message):
    (tmp_path / "in.png").write_text("image")
    (tmp_path / "mine_figures").mkdir()
    (tmp_path / "mine_figures" / "before-after.png").write_text("mine")
    keep = [tmp_path / image for image in ("in.png", "in.zarr", "out_figures/a.png")]
    with pytest.raises(InputError, match=message):
        check_report(tmp_path / name, overwrite=True, keep=keep)
