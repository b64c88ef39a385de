"""Trying noise and filters on a clean image, step by step: `bd.Experiment`."""

import io
import os
import sys
from base64 import b64encode
from dataclasses import dataclass
from html import escape
from typing import Any, Self

import numpy as np

from bilatdask.arrays.denoise import denoise
from bilatdask.arrays.image import Image, bare, split_options
from bilatdask.chunked.block import Slices
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter
from bilatdask.filters.registry import make_filter
from bilatdask.quality import metrics
from bilatdask.quality.extent import dtype_extent
from bilatdask.quality.metrics_tally import METRICS, Scorer
from bilatdask.quality.noise import add_noise
from bilatdask.quality.noise_model import Noise, checked_seed, derived_seed
from bilatdask.report.crops import Crop, crop_box, describe_box, picture
from bilatdask.report.display import display_levels, to_bytes
from bilatdask.report.figures import panels
from bilatdask.report.targets import check_file, put_file
from bilatdask.report.wording import heading, shown

_MOST_PANELS = 12


@dataclass
class _Step:
    title: str
    image: Any
    is_noise: bool = False
    scores: dict[str, float] | None = None
    pixels: np.ndarray | None = None


class Experiment:
    """A clean image, and a chain of noise and filters that is always scored against it.

    Steps change the experiment and return it, so they chain; the clean image never changes. In a
    notebook it displays as a captioned figure and a table. With a lazy image, nothing is computed
    before a score or a figure needs it, and a figure shows a crop.

    Parameters
    ----------
    image : NumPy array, Dask array or xarray.DataArray
    seed : int
        For noise that is given none. After `reset` the same noise comes again, so filters meet
        on equal terms.
    data_range : float, optional
        The value of white, for scores and noise. By default as for those.
    **common
        `channel_axis`, `axes`, `mode`, `nodata` and `dtype`, for every step.

    Examples
    --------
    >>> trial = Experiment(np.full((64, 64), 100, np.uint8)).add_noise("gaussian", sigma=10)
    >>> round(trial.score()["psnr"]), round(trial.bilateral(sigma_range=50).score()["psnr"])
    (28, 44)
    """

    def __init__(
        self, image: Any, *, seed: int = 0, data_range: float | None = None, **common: Any
    ) -> None:
        self._layout = Image.of(image, **common).layout
        self._seed, self._common = checked_seed(seed), common
        self._data_range = Scorer(data_range=data_range).data_range
        self._steps = [_Step("clean", image)]
        self._box: Slices | None = None

    @property
    def clean(self) -> Any:
        """The image that the experiment began with."""
        return self._steps[0].image

    @property
    def image(self) -> Any:
        """The result of the last step."""
        return self._steps[-1].image

    def add_noise(self, kind: Any, *, seed: int | None = None, **options: Any) -> Self:
        """Add noise to the current image. The arguments are those of `bd.add_noise`."""
        if seed is None:
            before = sum(step.is_noise for step in self._steps)
            seed = derived_seed(self._seed, str(before)) if before else self._seed
        # Black and white are the clean image's, also once a step has made floats of it.
        options.setdefault("data_range", self._data_range or dtype_extent(self._layout.frame.dtype))
        label = Noise.of(kind, seed=seed, **split_options(options)[1]).label
        noisy = add_noise(self.image, kind, seed=seed, **{**self._common, **options})
        self._steps.append(_Step(f"noise: {label}", noisy, is_noise=True))
        return self

    def denoise(self, method: str | Filter | None = None, **options: Any) -> Self:
        """Filter the current image. The arguments are those of `bd.denoise`."""
        result = denoise(self.image, method, **{**self._common, **options})
        given = {key: value for key, value in split_options(options)[1].items() if key != "guide"}
        guided = options.get("guide") is not None
        name = make_filter(method or ("bilateral" if guided else None), **given).name
        self._steps.append(_Step(f"{name} {shown(given)}".strip(), result))
        return self

    def bilateral(self, **options: Any) -> Self:
        """`denoise` with the bilateral filter."""
        return self.denoise("bilateral", **options)

    def undo(self) -> Self:
        """Take the last step back, to try another filter on the same noise."""
        del self._steps[max(len(self._steps) - 1, 1) :]
        return self

    def reset(self) -> Self:
        """Go back to the clean image."""
        del self._steps[1:]
        return self

    def score(self) -> dict[str, float]:
        """All metrics of the current image against the clean one, and their `data_range`."""
        return dict(self._scores(self._steps[-1]))

    def history(self) -> list[dict[str, Any]]:
        """A row for each step so far, with its scores."""
        return [{"step": step.title, **self._scores(step)} for step in self._steps]

    def show(self) -> Self:
        """Show every step with its scores: in the notebook, or else in a Matplotlib window."""
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        if hasattr(shell, "kernel"):
            sys.modules["IPython"].display.display(self)
            return self
        import matplotlib.pyplot as plt

        pixels = plt.imread(io.BytesIO(self._repr_png_()))
        plt.figure().figimage(pixels, resize=True)
        plt.show()
        return self

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> Self:
        """Save the figure of `show`, as .png, .pdf or .svg. For pixels, `bd.save(trial.image)`."""
        source = getattr(self.clean, "encoding", {}).get("source")
        keep = [source] if source else []
        try:
            check_file(path, (".png", ".pdf", ".svg"), overwrite=overwrite, keep=keep)
        except InputError as error:
            raise InputError(str(error).replace("--overwrite", "overwrite=True")) from None
        put_file(path, self._figure(os.fspath(path).lower()[-3:]))
        return self

    def plot(self, axes: Any) -> Self:
        """Draw the current image with its title and scores on Matplotlib axes of your own."""
        clean, crop = self._crop(self._steps[0]), self._crop(self._steps[-1])
        pixels = to_bytes(crop.pixels, display_levels(clean.pixels))
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=255)
        axes.set(title=crop.title, xlabel=crop.caption, xticks=[], yticks=[])
        return self

    def __repr__(self) -> str:
        return f"<Experiment {self._layout.shape}: {' > '.join(s.title for s in self._steps)}>"

    def _repr_png_(self) -> bytes:
        return self._figure("png")

    def _repr_html_(self) -> str:
        keys = ("step", *METRICS)
        head = "".join(f"<th>{heading(key)}</th>" for key in keys)
        rows = "".join(
            "<tr>" + "".join(f"<td>{escape(shown(row[key], key))}</td>" for key in keys) + "</tr>"
            for row in self.history()
        )
        source = f"data:image/png;base64,{b64encode(self._repr_png_()).decode()}"
        figure = f'<img src="{source}" alt="Each step" style="max-width:100%">'
        return f"<div>{figure}<table><tr>{head}</tr>{rows}</table></div>"

    def _scores(self, step: _Step) -> dict[str, float]:
        if step.scores is None:
            common = {key: value for key, value in self._common.items() if key != "dtype"}
            scores = metrics.compare(self.clean, step.image, data_range=self._data_range, **common)
            if not isinstance(scores["mse"], float):
                import dask

                (scores,) = dask.compute(scores)
            step.scores = {name: float(score) for name, score in scores.items()}
        return step.scores

    def _crop(self, step: _Step) -> Crop:
        if self._box is None:
            self._box = crop_box(self._layout, bare(self.clean).__getitem__)
        if step.pixels is None:
            step.pixels = picture(bare(step.image)[self._box], self._layout)
        if step is self._steps[0]:
            caption = describe_box(self._box, self._layout, getattr(self.clean, "dims", None))
        else:
            psnr, ssim = (shown(self._scores(step)[name], name) for name in ("psnr", "ssim"))
            caption = f"PSNR {psnr} dB, SSIM {ssim}"
        return Crop(step.title, step.pixels, caption)

    def _figure(self, format: str) -> bytes:
        steps = [self._steps[0], *self._steps[1:][1 - _MOST_PANELS :]]
        crops = [self._crop(step) for step in steps]
        return panels(crops, [display_levels(crops[0].pixels)] * len(crops), format=format)
