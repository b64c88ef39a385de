"""Running a job on many images: small ones a task each, large ones region by region."""

import json
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from bilatdask.batch.clusters.pool import Pool, capacity, open_pool
from bilatdask.batch.denoising import manifest, summary
from bilatdask.batch.denoising.data_set import DataSet, Member
from bilatdask.batch.denoising.identity import identity_of, key_of, resolved
from bilatdask.batch.denoising.inputs import Inputs, open_inputs
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.denoising.manifest import Entry
from bilatdask.batch.denoising.measure import check_shareable, kind_of, measure, measure_together
from bilatdask.batch.denoising.member_task import MemberTask
from bilatdask.batch.denoising.plan import plan_image
from bilatdask.batch.job import Outcome
from bilatdask.batch.progress import Progress, format_seconds
from bilatdask.errors import InputError, RunError
from bilatdask.filters.registry import from_dict

log = logging.getLogger("bilatdask")

_TUNING_IMAGES = 8
_DURABLE_FILES = 10_000  # Fewer cost less to redo after a power cut than to force to the disk.


def check_data_set(data: DataSet, members: Sequence[Member]) -> None:
    """Refuse what a run would refuse, without writing."""
    identity, state = identity_of(data.job), manifest.data_set_record(data.output).read()
    resumed = manifest.resumable(data, state, identity)
    if not (resumed or data.job.part):  # Another part may be publishing just now.
        manifest.inherited(data, members, identity)
    if data.job.share_tuning:
        for inputs in tuning_images(data, members):
            check_shareable(data.job.method, inputs)
    if data.job.report:
        from bilatdask.report.pages import check_report

        ours = resumed or manifest.read_manifest(data.output) is not None
        check_report(data.job.report, overwrite=data.job.overwrite or ours, keep=[data.output])


def tuning_images(data: DataSet, members: Sequence[Member]) -> list[Inputs]:
    """A few evenly spread images that open, of the commonest kind among them."""
    count = min(_TUNING_IMAGES, len(members))
    opened = []
    for place in range(count):
        member = members[(2 * place + 1) * len(members) // (2 * count)]
        with suppress(InputError):
            opened.append(open_inputs(data.job_of(member, overwrite=True)))
    kinds = [kind_of(inputs) for inputs in opened]
    return [inputs for inputs in opened if kind_of(inputs) == max(kinds, key=kinds.count)]


def run_data_set(job: DenoiseJob, progress: Progress) -> Outcome:
    """Filter every image, or go on with those that are left."""
    start, data = time.monotonic(), DataSet.of(job)
    members, identity = data.members(), identity_of(job)
    number, parts = job.share or (1, 1)
    mine = members[number - 1 :: parts]
    if not mine:
        return Outcome(f"Part {job.part} has none of the {len(members):,} images.", {"files": 0})
    record, key = manifest.data_set_record(data.output), key_of(identity)
    if job.report or job.share_tuning or not record.folder.exists():
        check_data_set(data, members)
    _, memory = capacity(job.cluster)
    with record.run(data.output, key, job.share) as claim, open_pool(job.cluster) as pool:
        with record.turn():
            state = manifest.take_up(data, members, record, identity)
            if job.share_tuning and not state["shared"]:
                with progress.stage("Tuning", None, "files"):
                    state = record.update(state, shared=_shared(data, members, pool))
            entries = manifest.read_entries(record, state)
        left = [one for one in mine if not manifest.is_done(data, one, entries.get(one.name))]
        todo = [(one, manifest.may_replace(data, one, state)) for one in left]
        durable = pool.distributed or bool(job.part) or len(members) > _DURABLE_FILES
        task = MemberTask(data, key, memory, durable)
        if shared := state["shared"]:
            task = replace(
                task, shared_kind=shared["kind"], shared=tuple(map(from_dict, shared["filters"]))
            )
            for line in summary.explanation(task.shared):
                log.info(line)
        try:
            with record.journal(state, synced=durable) as journal:
                began = time.monotonic()
                for count, entry in enumerate(_filter(task, todo, len(mine), pool, progress), 1):
                    journal.add(json.dumps(entry))
                    entries[entry["input"]] = entry
                    claim.note["rate"] = count / (time.monotonic() - began)
                    if entry["status"] != "done":
                        log.warning("Failed: %s: %s", entry["input"], entry["error"])
        except OSError as error:
            raise RunError(
                f"{data.output} could not be finished: {error}. Finished images are kept: "
                "the same command goes on from there."
            ) from error
        with record.turn():
            claim.check()
            if current := record.read():  # Else another part has published.
                entries = manifest.read_entries(record, current)
            whole = all(one.name in entries for one in members)
            if current and whole:
                listed = [entries[one.name] for one in members]
                _write_report(task, members, listed, pool, time.monotonic() - start)
                manifest.publish(data, record, current, listed)
    told = [entries[one.name] for one in (members if whole else mine)]
    return _outcome(task, told, len(mine) - len(todo), whole, time.monotonic() - start)


def _shared(data: DataSet, members: Sequence[Member], pool: Pool) -> dict[str, Any] | None:
    images = tuning_images(data, members)
    settled = measure_together(data.job.method, images, pool) if images else None
    return settled and {"kind": kind_of(images[0]), "filters": [one.to_dict() for one in settled]}  # type: ignore[return-value]


def _filter(
    task: MemberTask, todo: list[tuple[Member, bool]], total: int, pool: Pool, progress: Progress
) -> Iterator[Entry]:
    large = []
    with progress.stage("Filtering", total, "files", total - len(todo)) as advance:
        for item, entry in pool.completed(task, todo):
            if entry is None:
                large.append(item)
            else:
                advance(1)
                yield entry
    for place, (member, overwrite) in enumerate(large, 1):
        log.info("Large image %d of %d: %s", place, len(large), member.name)
        entry = task.run(member, overwrite, pool, progress)
        assert entry is not None
        yield entry


def _outcome(
    task: MemberTask, entries: list[Entry], resumed: int, whole: bool, seconds: float
) -> Outcome:
    job, failed = task.data.job, [entry for entry in entries if entry["status"] != "done"]
    method = resolved(task.shared or (job.method,))
    listing = f"{job.output.rstrip('/')}/{manifest.MANIFEST}"
    done = len(entries) - len(failed)
    line = f"{done:,} of {len(entries):,} images are in {job.output}"
    line = line if whole else f"Part {job.part}: {line}"
    line += f": {summary.method_words(method)}, {format_seconds(seconds)}."
    if resumed:
        line += f" {resumed:,} were done before."
    if failed:
        line += f" {len(failed):,} failed, the first {failed[0]['input']}: see {listing}."
    if not whole:
        line += " The last part to end writes the manifest."
    details = {
        "output": task.data.output,
        "published": whole,
        "manifest": f"{task.data.output}/{manifest.MANIFEST}",
        **method,
        "files": len(entries),
        "files_done": done,
        "files_resumed": resumed,
        "failures": {entry["input"]: entry["error"] for entry in failed},
        "seconds": round(seconds, 3),
    }
    return Outcome(line, details, len(failed))


def _write_report(
    task: MemberTask, members: Sequence[Member], entries: list[Entry], pool: Pool, seconds: float
) -> None:
    job = task.data.job
    if not job.report:
        return
    from bilatdask.report.crops import spread
    from bilatdask.report.pages import denoise_report

    good = [one for one, entry in zip(members, entries, strict=True) if entry["status"] == "done"]
    pairs = []
    for member in spread(good):
        plan = plan_image(task.data.job_of(member, overwrite=True))
        settled = task.settled_for(plan) or measure(plan, pool, Progress(), None)
        pairs.append(summary.before_and_after(member.name, plan.inputs, settled))
    rows = [
        {
            "name": entry["input"],
            "status": entry["status"],
            "result": summary.method_words(entry) if "method" in entry else entry.get("error", ""),
            "seconds": entry["seconds"],
        }
        for entry in entries
    ]
    denoise_report(
        job.report,
        pairs,
        rows=rows,
        facts={"Input": job.input, "Output": job.output, "Method": job.method.name},
        highlights={
            "Done": len(good),
            "Failed": len(rows) - len(good),
            "Time": format_seconds(seconds),
        },
        notes=summary.explanation(task.shared),
    )
