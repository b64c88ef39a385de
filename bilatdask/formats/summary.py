"""What is understood of an image, as values for JSON and as lines for people."""

from dataclasses import asdict
from typing import Any

from bilatdask.formats.guards import metadata_names
from bilatdask.formats.records import checked_record, jsonable
from bilatdask.formats.source import Source


def summarise(source: Source, **common: Any) -> dict[str, Any]:
    """The facts of an image, and the role of each axis under the common options."""
    info = source.info
    layout = info.layout(**common)
    facts = {
        "path": source.path,
        "format": info.format,
        "variable": info.meta.get("cf", {}).get("name"),
        "shape": info.shape,
        "dims": info.dims,
        "dtype": info.dtype.name,
        "bytes": info.nbytes,
        "chunks": info.chunks,
        "shards": info.shards,
        "levels": info.levels,
        "spacing": info.spacing,
        "units": info.units,
        "origin": info.origin,
        "crs": info.meta.get("geo", {}).get("crs") or None,
        "nodata": layout.frame.nodata,
        "packing": info.packing and asdict(info.packing),
        "channels": info.channels,
        "alpha": layout.alpha,
        "filtered": [info.dims[axis] for axis in layout.axes],
        "color": None if layout.channel_axis is None else info.dims[layout.channel_axis],
        "independent": [info.dims[axis] for axis in layout.plane_axes],
        "sigma_scale": layout.frame.in_pixels("sigma_spatial", 1.0),
        "metadata": metadata_names(info),
        "provenance": checked_record(info.meta.get("provenance"), source.path),
        "notes": info.notes,
    }
    return jsonable(facts)


def as_text(facts: dict[str, Any]) -> str:
    def by_axis(values: dict[str, float]) -> str:
        named = ((dim, values[dim]) for dim in facts["dims"] if dim in values)
        return ", ".join(f"{d} {v:.10g} {facts['units'].get(d, '')}".strip() for d, v in named)

    def shape(sizes: list[int] | None) -> str:
        return " x ".join(map(str, sizes or ()))

    packing, made = facts["packing"], facts["provenance"] or {}
    sigmas = zip(facts["filtered"], facts["sigma_scale"], strict=True)
    uneven = min(facts["sigma_scale"]) < 0.995
    rows = {
        "format": facts["format"],
        "variable": facts["variable"],
        "shape": f"{shape(facts['shape'])} ({', '.join(facts['dims'])})",
        "dtype": f"{facts['dtype']}, {_size(facts['bytes'])} in all",
        "packed as": packing and "{dtype} x {scale} + {offset}".format(**packing),
        "chunks": shape(facts["chunks"]),
        "shards": shape(facts["shards"]),
        "levels": facts["levels"] > 1 and facts["levels"],
        "pixel size": by_axis(facts["spacing"]),
        "origin": any(facts["origin"].values()) and by_axis(facts["origin"]),
        "CRS": facts["crs"],
        "nodata": None if facts["nodata"] is None else str(facts["nodata"]),
        "channels": ", ".join(c.get("name") or c.get("color", "?") for c in facts["channels"]),
        "metadata": ", ".join(facts["metadata"]),
        "made by": " ".join(str(made[k]) for k in ("software", "version", "method") if k in made),
        "filtered": ", ".join(facts["filtered"]),
        "sigma scale": uneven and ", ".join(f"{dim} {scale:.3g}" for dim, scale in sigmas),
        "colour": facts["color"]
        and f"{facts['color']}, with one weight{'; alpha passes through' * facts['alpha']}",
        "independent": ", ".join(facts["independent"]),
    }
    lines = [(name, value) for name, value in rows.items() if value]
    lines += [("note", note) for note in facts["notes"]]
    return "\n".join([facts["path"], *(f"  {name:<12} {value}" for name, value in lines)])


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
