"""What a sweep leaves in its folder, and what it prints."""

import os
import warnings
from contextlib import suppress
from math import isfinite
from typing import Any

from bilatdask.batch.job import Outcome
from bilatdask.batch.job_file import job_text
from bilatdask.batch.progress import format_seconds
from bilatdask.batch.sweeps.inputs import is_many
from bilatdask.batch.sweeps.job import SweepJob
from bilatdask.batch.sweeps.record import RECORD
from bilatdask.batch.sweeps.report import score_words, write_report
from bilatdask.formats.registry import format_by_name
from bilatdask.formats.storage import Folder, normal_path, unique
from bilatdask.report.table import printable, write_csv
from bilatdask.report.wording import counted
from bilatdask.search.evaluator import Evaluator
from bilatdask.search.findings import Findings

ZARR, CSV, BEST, REPORT = "results.zarr", "results.csv", "best.toml", "report.html"
PICTURES = "built-in-pictures"
NAMES = (ZARR, CSV, BEST, REPORT, "report_figures", PICTURES)

_PRINTED = 10


def write_results(job: SweepJob, folder: Folder, findings: Findings, evaluator: Evaluator) -> None:
    """Each file replaces the last run's only when it is whole."""
    rows = findings.rows()
    _write_zarr(folder, findings.dataset())
    write_csv(folder.path(CSV), rows)
    text = _best_job(job, folder, findings)
    folder.put(BEST, printable(text).encode())
    write_report(folder.path(REPORT), findings, evaluator, rows, text)


def outcome_of(folder: Folder, findings: Findings, evaluator: Evaluator, seconds: float) -> Outcome:
    plan, candidates = findings.plan, findings.candidates
    cells = len(candidates) * len(plan.cases)
    computed = sum(evaluator.computed[one.key] for one in candidates)
    top = [(candidates[index], findings.means(index)) for index in findings.ranking[:_PRINTED]]
    before = findings.unfiltered_means()

    names = [one.label for one, _ in top] + ["unfiltered"]
    width = max(map(len, names))
    lines = [
        f"{name:<{width}}  {score_words(scores)}"
        for name, scores in zip(names, [*(scores for _, scores in top), before], strict=True)
    ]
    work = f"Scored {counted(len(candidates), 'candidate')}"
    if plan.optimizer:
        work += f" of {sum(space.size for space in plan.spaces):,}, found by {plan.optimizer},"
    if len(plan.cases) > 1:
        work += f" on {counted(len(plan.cases), 'noisy image')} (means are shown)"
    work += f" in {format_seconds(seconds)}"
    work += f"; {cells - computed:,} of {cells:,} scores were known." if computed < cells else "."
    lines += ["", work, f"Report:   {folder.path(REPORT)}", f"Best job: {folder.path(BEST)}"]

    ranking = [
        {"method": one.filter.name, "parameters": one.filter.parameters(), "scores": _json(scores)}
        for one, scores in top
    ]
    details = {
        "best": ranking[0],
        "ranking": ranking,
        "unfiltered": _json(before),
        "objective": plan.judge.metrics[0],
        "candidates": len(candidates),
        "cells": cells,
        "computed": computed,
        "reused": cells - computed,
        "seconds": seconds,
        "output": folder.root,
        "files": {name: folder.path(name) for name in (ZARR, CSV, BEST, REPORT)},
    }
    if len(set(findings.data_ranges)) == 1:
        details["data_range"] = findings.data_ranges[0]
    return Outcome("\n".join(lines), details)


def _json(scores: dict[str, float]) -> dict[str, float | None]:
    """JSON has no infinity, which is the PSNR of a perfect result."""
    return {name: value if isfinite(value) else None for name, value in scores.items()}


def _write_zarr(folder: Folder, dataset: Any) -> None:
    from zarr.storage import MemoryStore

    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        # xarray looks for consolidated metadata, which Zarr says is not yet in its standard.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(MemoryStore(files), zarr_format=3, consolidated=True)
    # An object store cannot rename, but without its root's metadata a Zarr does not open.
    target = folder / (ZARR if folder.remote else f"{RECORD}/{unique()}")
    target.remove("zarr.json")
    target.remove()
    for key in sorted(files, key=lambda key: key == "zarr.json"):
        target.put(key, files[key].to_bytes())
    if not folder.remote:
        with suppress(FileNotFoundError):
            os.rename(folder.path(ZARR), folder.path(f"{RECORD}/{unique()}"))
        os.rename(target.root, folder.path(ZARR))


def _best_job(job: SweepJob, folder: Folder, findings: Findings) -> str:
    """The job that denoises the sweep's input with the best candidate, into `denoised`."""
    from bilatdask.batch.denoising.job import DenoiseJob

    source, output = PICTURES, "denoised"
    if job.input is None:
        _write_pictures(folder / PICTURES, findings)
    else:
        source = normal_path(job.input)
        if not is_many(source, job.stack):
            output = f"denoised/{_output_name(source, job.stack)}"
    best = findings.best.filter
    keys: dict[str, Any] = {"guide": normal_path(job.guide)} if job.guide else {}
    keys |= {**job.reading(), **job.common()}
    denoise = DenoiseJob(input=source, output=output, filter=best, **keys)
    note = "# The sweep added noise to this input: point it at your noisy images.\n"
    return note * (job.noise is not None) + job_text(denoise)


def _output_name(path: str, stack: bool) -> str:
    """The input's own name, unless its format is lossy or cannot be written."""
    name, entry = path.rpartition("/")[2], format_by_name(path)
    if stack:
        return "stack.zarr"
    if entry is None or entry.writer is None:
        return f"{name}.zarr"
    return f"{os.path.splitext(name)[0]}.png" if entry.name == "JPEG" else name


def _write_pictures(folder: Folder, findings: Findings) -> None:
    from imagecodecs import png_encode

    for name, source in {case.name: case.data for case in findings.plan.cases}.items():
        folder.put(f"{name}.png", png_encode(source.read()))
