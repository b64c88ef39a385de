"""A comparison: what `bilatdask compare` does, as a value."""

import os
import re
import warnings
from collections import defaultdict
from typing import Any

from pydantic import Field

from bilatdask.batch.clusters.pool import open_pool
from bilatdask.batch.comparing.pairs import Match, matched, score, score_small
from bilatdask.batch.comparing.results import Comparison
from bilatdask.batch.image_keys import ImageKeys, is_collection
from bilatdask.batch.job import Outcome, PathText
from bilatdask.batch.progress import Progress
from bilatdask.batch.table import Whole
from bilatdask.chunked.layout import Layout
from bilatdask.errors import BilatdaskWarning, InputError
from bilatdask.formats import Source, list_images
from bilatdask.formats.listing import is_pattern
from bilatdask.formats.storage import normal_path
from bilatdask.quality.metrics_tally import METRICS, Scorer
from bilatdask.report.targets import check_file, check_report
from bilatdask.report.wording import counted


class CompareJob(ImageKeys):
    """Score an image, or every image of a folder or glob. See docs/metrics.md."""

    title = "The compare job"
    job = "compare"
    paths = ("reference", "image", "csv", "report")

    reference: PathText = Field(description="It is the clean image, or a folder of them.")
    image: PathText = Field(description="It is the image to score, or a folder of them.")
    metrics: tuple[str, ...] | str = METRICS
    data_range: float | None = None
    win_size: Whole | None = None
    gaussian_weights: bool = False
    iqi_win_size: Whole | None = None
    per_plane: bool = False
    csv: PathText | None = None
    report: PathText | None = None
    overwrite: bool = False

    def plan(self) -> Outcome:
        names = [match.name for match in self._matches()]
        words = f"Would score {counted(len(names), 'image')} against {self.reference}."
        return Outcome(words, {"images": names})

    def run(self, progress: Progress | None = None) -> Outcome:
        matches, progress = self._matches(), progress or Progress()
        small = [match for match in matches if len(matches) > 1 and match.small]
        scores = {}
        with open_pool(self.cluster) as pool:
            with progress.stage("Scoring", len(small), "files") as advance:
                for match, found in pool.completed(score_small, small):
                    scores[match.name] = found
                    advance(1)
            for match in matches:
                if match.name not in scores:
                    scores[match.name] = score(match, pool, progress)
        if not any(found.pixels for found in scores.values()):
            raise InputError(
                f"No pixel is valid in both {self.reference} and {self.image}: all are NaN, "
                "infinite or nodata. Check the images and --nodata."
            )
        results = Comparison(matches, [scores[m.name] for m in matches], self.is_many(self.image))
        if self.csv:
            results.write_csv(self.csv)
        if self.report:
            results.write_report(self.report, {"Reference": self.reference, "Image": self.image})
        return Outcome(results.text(), results.details())

    def _matches(self) -> list[Match]:
        """Every pair, opened and checked, and the outputs checked too."""
        keys: dict[str, Any] = {"win_size": self.win_size, "iqi_win_size": self.iqi_win_size}
        scorer = Scorer(
            self.metrics, self.data_range, gaussian_weights=self.gaussian_weights, **keys
        )
        matches = [
            matched(name, self._open(reference), self._open(image), scorer, self.per_plane)
            for name, reference, image in self._pairs()
        ]
        keep = {path for m in matches for source in m.sources for path in source.paths()}
        if self.csv:
            check_file(self.csv, (".csv",), overwrite=self.overwrite, keep=keep)
        if self.report:
            check_report(self.report, overwrite=self.overwrite, keep=keep)
        return matches

    def _open(self, path: str) -> tuple[Source, Layout]:
        """With `stack`, a folder of slices may meet a volume in one file."""
        return (self.replace(stack=is_collection(path)) if self.stack else self).open(path)

    def _pairs(self) -> list[tuple[str, str, str]]:
        """A name, a reference and an image. Files pair by name, or else by name without ending."""
        if not self.is_many(self.image):
            if self.is_many(self.reference):
                raise InputError(
                    f"{self.reference} is many images and {self.image} is one. Give one reference, "
                    "two folders, or --stack to read a folder as one volume."
                )
            return [(os.path.basename(self.image.rstrip("/")), self.reference, self.image)]
        images = _named_images(self.image)
        if not self.is_many(self.reference):
            return [(name, self.reference, path) for name, path in images.items()]
        references, by_stem = _named_images(self.reference), defaultdict(list)
        for name in references:
            by_stem[_stem(name)].append(name)
        pairs = []
        for name, path in images.items():
            found = [name] if name in references else by_stem[_stem(name)]
            if len(found) != 1:
                cause = f"could be {' or '.join(found)}" if found else "has no namesake"
                raise InputError(
                    f"{path} {cause} in {self.reference}. Give each image one reference of its "
                    "name; the endings may differ."
                )
            pairs.append((name, references[found[0]], path))
        used = {reference for _, reference, _ in pairs}
        if unused := [name for name, path in references.items() if path not in used]:
            message = f"{self.image} has nothing for {counted(len(unused), 'reference')}"
            warnings.warn(f"{message}, such as {unused[0]}.", BilatdaskWarning, stacklevel=2)
        return pairs


def _named_images(where: str) -> dict[str, str]:
    """The images of a folder or glob, by their path within it."""
    paths, root = list_images(where, recursive=True), normal_path(where)
    while is_pattern(root):
        root = os.path.dirname(root)
    return {os.path.relpath(path, root): path for path in paths}


def _stem(name: str) -> str:
    return re.sub(r"(\.ome)?\.\w+(\.gz)?$", "", name, flags=re.IGNORECASE)
