"""`bd.sweep`: which method, with which parameters, suits these arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bilatdask.arrays.image import Image, bare, is_lazy, split_options
from bilatdask.chunked.threads import thread_count, thread_map
from bilatdask.errors import InputError
from bilatdask.search.case import Case, dask_mapper
from bilatdask.search.evaluator import Evaluator
from bilatdask.search.ledger import Ledger
from bilatdask.search.plan import Plan
from bilatdask.search.scoring import DEFAULT_METRICS

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    image: Any,
    method: Any = "bilateral",
    grid: Mapping[str, Any] | None = None,
    *,
    reference: Any = None,
    metrics: str | Sequence[str] = DEFAULT_METRICS,
    data_range: float | None = None,
    noise: Any = None,
    optimizer: str | None = None,
    budget: int | None = None,
    seed: int = 0,
    guide: Any = None,
    **options: Any,
) -> "xr.Dataset":
    """Score every point of a grid of parameters. No filtered image is kept.

    Each cell is what `denoise` followed by the metric would give.

    Parameters
    ----------
    image : NumPy array, Dask array, DataArray, or a dict of them by name
        Dask arrays are scored on Dask's scheduler, chunk by chunk.
    method : str, or a list of methods
        An entry of the list is a name, or a dict with `method`, its fixed parameters, and perhaps
        its own `grid` and `label`.
    grid : dict
        The values of each swept parameter: a list, or text such as "10,20,40", "1..5",
        "lin:10:50:5" or "log:1:100:7" (first, last, count).
    reference : array, or a dict of them by name, optional
        The clean image. With neither this nor `noise`, the error is estimated (`sure`).
    metrics : list of str
        From psnr, ssim, mse, snr and iqi; sure and masked need no reference. The first one ranks.
    data_range : float, optional
        As for `metrics.psnr`.
    noise : str, dict, or a list of them, optional
        Noise to add to a clean `image`, with the arguments of `add_noise`, whose strengths may be
        lists: {"kind": "gaussian", "sigma": [10, 20]}.
    optimizer : "halving" or "pollination", optional
        Search the grid, and score only its promising points.
    budget : int, optional
        The optimizer's work for each method, in candidates scored on the whole image. By default
        from a fifth of a small grid to a twelfth of a large one, and from 12 to 300.
    seed : int
        Of the noise and the optimizer.
    guide : array, or a dict of them by name, optional
        As for `bilateral`.
    **options
        Parameters that stay fixed, and the common options of `denoise`.

    Returns
    -------
    xarray.Dataset
        A variable for each metric, and `seconds` of CPU time in the filter. It has a dimension for
        each swept parameter, after `image`, `noise` and `filter` (the method) where they apply.
        Points that an optimizer left out are NaN. `attrs["best"]` holds the best candidate's
        arguments for `denoise`, as JSON.

    Examples
    --------
    >>> import numpy as np
    >>> clean = np.kron([[50, 200]], np.ones((32, 16))).astype(np.uint8)
    >>> grid = {"sigma_range": [5, 40, 320]}
    >>> scores = sweep(clean, "bilateral", grid, noise={"kind": "gaussian", "sigma": 10})
    >>> round(scores.psnr.idxmax("sigma_range").item())
    40
    """
    common, fixed = split_options(options)
    several = isinstance(image, Mapping)
    images = dict(image) if several else {"image": image}
    if not images:
        raise InputError("The dict of images is empty. Give at least one.")
    if len({str(name) for name in images}) < len(images):
        raise InputError(f"The images' names must differ as text, got {list(images)}.")
    cases = [
        _case(
            str(name),
            one,
            _partner("reference", reference, name, several),
            _partner("guide", guide, name, several),
            common,
        )
        for name, one in images.items()
    ]
    plan = Plan.of(
        cases,
        method,
        grid,
        fixed,
        several=several,
        metrics=metrics,
        data_range=data_range,
        noise=noise,
        optimizer=optimizer,
        budget=budget,
        seed=seed,
    )
    lazy = any(is_lazy(one) for case in cases for one in (case.data, case.reference))
    # Splitting candidates between tasks costs nothing within one Dask graph, on any scheduler.
    mapper, slots = (dask_mapper, max(thread_count(), 8)) if lazy else (thread_map, thread_count())
    return plan.run(Evaluator(plan.cases, plan.judge, mapper, slots, Ledger())).dataset()


def _partner(role: str, given: Any, name: Any, several: bool) -> Any:
    """The reference or guide of one image: its own from a dict, or the one that serves all."""
    if not (several and isinstance(given, Mapping)):
        return given
    if given.get(name) is None:
        raise InputError(f"The image {name!r} has no {role}. Give one for each name.")
    return given[name]


def _case(name: str, image: Any, reference: Any, guide: Any, common: dict[str, Any]) -> Case:
    wrapped = Image.of(image, guide=guide, **common)
    chunks = wrapped.data.chunksize if wrapped.lazy else None
    case = Case(name, wrapped.data, wrapped.layout, guide=wrapped.guide, chunks=chunks)
    if reference is None:
        return case
    if hasattr(reference, "dims") and set(getattr(image, "dims", ())) == set(reference.dims):
        reference = reference.transpose(*image.dims)
    data, attrs = bare(reference, "reference"), getattr(reference, "attrs", {})
    if data.shape == bare(image).shape and data.ndim < wrapped.data.ndim:
        data = data[..., None]  # A colour guide gave the grey image an axis of samples.
    nodata = common.get("nodata")
    if nodata is None and hasattr(reference, "dims"):
        nodata = attrs.get("nodata", attrs.get("_FillValue"))
    case = case.with_reference(data, data.shape, data.dtype, nodata)
    return replace(case, chunks=chunks or getattr(data, "chunksize", None))
