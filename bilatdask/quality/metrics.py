"""How near an image is to a reference: `bd.metrics`.

Every function takes the reference first, and NumPy arrays, Dask arrays or DataArrays. Sums are in
float64, and no chunking changes them by more than rounding. If either image is lazy, so is the
result. A pixel that is NaN, infinite or `nodata` in either image is left out, and so is alpha.

Options of all: `channel_axis`, `axes` and `nodata` as for `denoise`, and `per_plane=True` for an
array with a score for each entry of the axes that are not in `axes`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bilatdask.arrays.image import Image, bare, is_lazy
from bilatdask.errors import InputError
from bilatdask.quality.metrics_pass import Scores, Scoring
from bilatdask.quality.metrics_tally import METRICS, Scorer
from bilatdask.quality.noise import pointwise

__all__ = ["compare", "iqi", "mse", "psnr", "snr", "ssim"]


def compare(
    reference: Any,
    image: Any,
    metrics: Sequence[str] = METRICS,
    *,
    data_range: float | None = None,
    win_size: int | None = None,
    gaussian_weights: bool = False,
    sigma: float = 1.5,
    use_sample_covariance: bool = True,
    iqi_win_size: int | None = None,
    per_plane: bool = False,
    **common: Any,
) -> dict[str, Any]:
    """Several metrics in one pass, by name, and the `data_range` that they used.

    The options are those of `ssim`; `iqi_win_size` is the `win_size` of `iqi`.

    Examples
    --------
    >>> compare(np.array([0, 10, 20], np.uint8), np.array([3, 10, 20], np.uint8), ["mse"])
    {'mse': 3.0, 'data_range': 255.0}
    """
    scorer = Scorer(
        metrics, data_range, win_size, gaussian_weights, sigma, use_sample_covariance, iqi_win_size
    )
    clean, other, nodata = _matched(reference, image, scorer, per_plane, common)
    scoring = Scoring(scorer, clean.layout, nodata, per_plane)
    shape = tuple(clean.layout.shape[axis] for axis in clean.layout.plane_axes if per_plane)
    names = (*scorer.metrics, "data_range")
    if clean.lazy or is_lazy(other):
        import dask
        import dask.array as da

        chunks = (clean.data if clean.lazy else other).chunks
        scores = scoring.lazily(*(da.asarray(a).rechunk(chunks) for a in (clean.data, other)))
        pick = dask.delayed(_as_array, pure=True)
        found = {
            name: da.from_delayed(pick(scores, name), () if name == "data_range" else shape, float)
            for name in names
        }
    else:
        scores = scoring.run(clean.data.__getitem__, other.__getitem__)
        found = {name: _pick(scores, name) for name in names}
    if per_plane and hasattr(clean.original, "dims"):
        found |= {name: _labelled(found[name], name, clean) for name in scorer.metrics}
    return found


def mse(reference: Any, image: Any, **common: Any) -> Any:
    """The mean squared error, in the image's units squared.

    >>> mse(np.zeros((2, 2)), np.full((2, 2), 3))
    9.0
    """
    return compare(reference, image, ["mse"], **common)["mse"]


def psnr(reference: Any, image: Any, *, data_range: float | None = None, **common: Any) -> Any:
    """The peak signal-to-noise ratio, 10 log10(data_range^2 / MSE), in decibels.

    `data_range` is by default that of the reference's dtype; for floats, that of its values.

    >>> psnr(np.zeros((2, 2)), np.ones((2, 2)), data_range=100)
    40.0
    """
    return compare(reference, image, ["psnr"], data_range=data_range, **common)["psnr"]


def snr(reference: Any, image: Any, **common: Any) -> Any:
    """The signal-to-noise ratio, 10 log10(var(reference) / var(image - reference)), in decibels.

    >>> snr(np.array([-10, 10]), np.array([-9, 9]))
    20.0
    """
    return compare(reference, image, ["snr"], **common)["snr"]


def ssim(
    reference: Any,
    image: Any,
    *,
    data_range: float | None = None,
    win_size: int | None = None,
    gaussian_weights: bool = False,
    sigma: float = 1.5,
    use_sample_covariance: bool = True,
    **common: Any,
) -> Any:
    """The mean structural similarity (Wang et al., 2004), as scikit-image gives it in float64.

    Parameters
    ----------
    reference, image : arrays of one shape
    data_range : float, optional
        As for `psnr`. Give it for floats, and the reference is read once and not twice.
    win_size : int, optional
        The odd width of the box. By default 7, or less along an axis that is shorter.
    gaussian_weights, sigma : bool, float
        Use a Gaussian window of this deviation, cut off at 3.5 sigma, and not the box.
    use_sample_covariance : bool
        Divide by N - 1. The paper has `False`, with `gaussian_weights=True`.

    Examples
    --------
    >>> ramp = np.arange(100, dtype=np.uint8).reshape(10, 10)
    >>> ssim(ramp, ramp), round(ssim(ramp, ramp // 2), 3)
    (1.0, 0.652)
    """
    return compare(
        reference,
        image,
        ["ssim"],
        data_range=data_range,
        win_size=win_size,
        gaussian_weights=gaussian_weights,
        sigma=sigma,
        use_sample_covariance=use_sample_covariance,
        **common,
    )["ssim"]


def iqi(reference: Any, image: Any, *, win_size: int | None = None, **common: Any) -> Any:
    """The universal image quality index (Wang and Bovik, 2002), from -1 to 1.

    It is 4 cov(r, i) mean(r) mean(i) / ((var r + var i) (mean(r)^2 + mean(i)^2)) over the whole
    image; or with `win_size` (they use 8), the mean of that over every box of this width.

    >>> round(iqi(np.array([1, 2, 3]), np.array([2, 4, 6])), 2)
    0.64
    """
    return compare(reference, image, ["iqi"], iqi_win_size=win_size, **common)["iqi"]


def _matched(
    reference: Any, image: Any, scorer: Scorer, per_plane: bool, common: dict[str, Any]
) -> tuple[Image, Any, float | None]:
    """The reference with its layout, the image's array, and the image's nodata."""
    if hasattr(reference, "dims") and set(getattr(image, "dims", ())) == set(reference.dims):
        image = image.transpose(*reference.dims)
    data, other = bare(reference, "reference"), bare(image)
    if data.shape != other.shape:
        raise InputError(
            f"The reference has shape {data.shape} and the image {other.shape}. They must match: "
            "check that they are the same picture, with the same order of axes."
        )
    if other.dtype.kind not in "biuf":
        raise InputError(f"image has dtype {other.dtype}. Give an array of real numbers.")
    if hasattr(image, "dims") and not hasattr(reference, "dims"):
        reference = image.copy(deep=False, data=data)
        reference.attrs = {"alpha": image.attrs.get("alpha")}
    windowed = per_plane or "ssim" in scorer.metrics or scorer.iqi_win_size is not None
    clean = (Image.of if windowed else pointwise)(reference, **common)
    if common.get("nodata") is not None:
        return clean, other, clean.layout.frame.nodata
    return clean, other, pointwise(image).layout.frame.nodata


def _pick(scores: Scores, name: str) -> Any:
    return scores.data_range if name == "data_range" else (scores.planes or scores.whole)[name]


def _as_array(scores: Scores, name: str) -> np.ndarray:
    return np.asarray(_pick(scores, name))


def _labelled(scores: Any, name: str, reference: Image) -> Any:
    original = reference.original
    dims = [original.dims[axis] for axis in reference.layout.plane_axes]
    coords = {key: value for key, value in original.coords.items() if set(value.dims) <= set(dims)}
    return type(original)(scores, dims=dims, coords=coords, name=name)
