"""Every method by name. Functions, flags, job files, sweeps and listings all come from here."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, Literal, get_args, get_origin

from bilatdask.errors import InputError, suggest
from bilatdask.filters.base import Filter

# Name -> "module:class" within the package. Loaded on first use, like an entry point.
METHODS = {
    "auto": "search.auto:Auto",
    "dual-domain": "filters.dual_domain:DualDomain",
    "impulse-bilateral": "filters.impulse:ImpulseBilateral",
    "bilateral": "filters.bilateral:Bilateral",
    "adaptive-bilateral": "filters.adaptive:AdaptiveBilateral",
    "fast-bilateral": "filters.fast:FastBilateral",
    "enhanced-bilateral": "filters.enhanced:EnhancedBilateral",
    "wavelet": "filters.wavelet:Wavelet",
    "bilateral-wavelet": "filters.wavelet:BilateralWavelet",
    "two-stage": "filters.wavelet:TwoStage",
    "gaussian": "filters.linear:Gaussian",
    "mean": "filters.linear:Mean",
    "median": "filters.rank:Median",
    "min": "filters.rank:Minimum",
    "max": "filters.rank:Maximum",
    "midpoint": "filters.rank:Midpoint",
    "alpha-trimmed": "filters.rank:AlphaTrimmed",
    "nearest-neighbor": "filters.rank:NearestNeighbor",
    "outlier": "filters.outlier:Outlier",
    "contrast-outlier": "filters.outlier:ContrastOutlier",
    "smooth-replacement": "filters.outlier:SmoothReplacement",
    "guided": "filters.guided:Guided",
    "nl-means": "filters.nl_means:NonLocalMeans",
}

# Filters made of others. Jobs store them, but they are not listed as methods.
COMPOSITES = {
    "chain": "filters.chain:Chain",
}


def filter_class(method: str) -> type[Filter]:
    """The class of a method. Case, and `_` for `-`, do not matter."""
    name = str(method).strip().lower().replace("_", "-")
    home = METHODS.get(name) or COMPOSITES.get(name)
    if home is None:
        raise InputError(f"method {method!r} is unknown. {suggest(name, METHODS)}")
    module, _, attribute = home.partition(":")
    return getattr(import_module(f"bilatdask.{module}"), attribute)


def describe_method(method: str) -> dict[str, Any]:
    """A method's name, summary and parameters, as JSON types."""
    found = filter_class(method)
    parameters = {
        key: {
            "default": None if field.is_required() else field.default,
            "choices": get_args(field.annotation)
            if get_origin(field.annotation) is Literal
            else (),
            "description": field.description or "",
        }
        for key, field in found.parameter_fields().items()
    }
    summary = (found.__doc__ or "").partition("\n")[0]
    return {"name": found.name, "summary": summary, "parameters": parameters}


def make_filter(method: str | Filter | None = None, **parameters: Any) -> Filter:
    """A method with its parameters. With no method: `bilateral` if any of its own are given.

    Every method also takes `stabilize`, which evens out noise that depends on brightness.
    """
    if (stabilize := parameters.pop("stabilize", None)) is not None:
        from bilatdask.filters.stabilized import with_stabilization

        plain = make_filter(method or ("bilateral" if stabilize else None), **parameters)
        return with_stabilization(plain, stabilize)
    if isinstance(method, Filter):
        return method.replace(**parameters)
    if method is None:
        tuning = set(parameters) <= set(filter_class("auto").model_fields)
        method = "auto" if tuning else "bilateral"
    return filter_class(method)(**parameters)


def from_dict(stored: Mapping[str, Any]) -> Filter:
    """The inverse of `Filter.to_dict`."""
    return make_filter(**stored)
