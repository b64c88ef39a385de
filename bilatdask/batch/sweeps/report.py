"""A sweep's page. No candidate's image was kept, so the crops that it shows are filtered again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bilatdask.arrays.filtering import filter_window, widest_halo
from bilatdask.report.crops import Crop, Pair, crop_box, describe_box, picture, spread
from bilatdask.report.pages import sweep_report
from bilatdask.report.wording import heading, shown
from bilatdask.search.case import Case, View, Visit, perform
from bilatdask.search.evaluator import Evaluator
from bilatdask.search.findings import Findings

_ON_THE_SHEET = 10


def score_words(scores: Mapping[str, float]) -> str:
    """Such as `psnr 28.412  ssim 0.8120`."""
    formats = {"psnr": ".3f", "snr": ".3f", "ssim": ".4f", "iqi": ".4f", "seconds": ".3g"}
    return "  ".join(f"{name} {value:{formats.get(name, '.5g')}}" for name, value in scores.items())


def write_report(
    path: str, findings: Findings, evaluator: Evaluator, rows: Sequence[dict[str, Any]], job: str
) -> None:
    plan = findings.plan
    pairs: list[Pair] = []
    sheet: list[Crop] = []
    for place in spread(range(len(plan.cases))):
        order = findings.ranked([place])
        # The sheet has the leaders, and then enough of the rest to show what going wrong is like.
        lead = _ON_THE_SHEET // 2
        chosen = order[:1] if sheet else order[:lead] + spread(order[lead:], _ON_THE_SHEET - lead)
        pair, crops = _crops(findings, evaluator, place, chosen)
        pairs, sheet = [*pairs, pair], sheet or crops

    before = findings.unfiltered_means()
    facts = {
        "Images": ", ".join(spread(list(dict.fromkeys(case.name for case in plan.cases)), 20)),
        **{f"Unfiltered {heading(name)}": value for name, value in before.items()},
        "Data range": ", ".join(map(shown, sorted({r for r in findings.data_ranges if r})[:20])),
        "Border": plan.cases[0].layout.frame.mode,
        **{
            f"Fixed for {space.label}": ", ".join(f"{k}={v}" for k, v in space.fixed.items())
            for space in plan.spaces
        },
        "Optimizer": plan.optimizer,
        "Seed": plan.seed if plan.optimizer or "noise" in plan.dims else None,
    }
    sweep_report(
        path,
        rows,
        parameters=findings.parameters,
        metrics=plan.judge.metrics,
        facts={label: value for label, value in facts.items() if value not in (None, "")},
        sheet=sheet,
        pairs=pairs,
        job=job,
    )


def _crops(
    findings: Findings, evaluator: Evaluator, place: int, chosen: Sequence[int]
) -> tuple[Pair, list[Crop]]:
    """Of one case: before and after its best candidate, and a crop for each chosen one."""
    original, metric = findings.plan.cases[place], findings.plan.judge.metrics[0]
    case, _ = evaluator.ready(original)
    layout = case.layout
    settled = [evaluator.settled(original, findings.candidates[index]) for index in chosen]
    halo = widest_halo([method for group in settled for method in group], layout.frame)
    box = crop_box(layout, (case.reference or case.data).read)
    view: View = perform(Visit(case, [box], halo, _only, case.reference is not None))

    def crop(title: str, values: np.ndarray, scores: Mapping[str, float]) -> Crop:
        return Crop(title, picture(values, layout), score_words({metric: scores[metric]}))

    before = view.image.data[view.image.core]
    crops = [crop(f"Input: {_title(case)}", before, findings.unfiltered[place])]
    for index, filters in zip(chosen, settled, strict=True):
        values = filter_window(filters, view.image)
        crops.append(crop(findings.candidates[index].label, values, findings.scores[place][index]))
    facts = {"Best here": crops[1].title, **findings.scores[place][chosen[0]]}
    where = describe_box(box, layout, case.data.info.dims)
    pair = Pair(_title(case), crops[0].pixels, crops[1].pixels, where, facts)
    if view.reference:
        clean = picture(view.reference.data[view.reference.core], view.reference.layout)
        crops.insert(0, Crop("Reference", clean))
    return pair, crops


def _only(views: list[View]) -> View:
    return views[0]


def _title(case: Case) -> str:
    return f"{case.name}, {case.noise_label}" if case.noise else case.name
