"""One image file and its reference: checked against each other, scored, and cropped."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

from bilatdask import limits
from bilatdask.batch.clusters.pool import Pool
from bilatdask.batch.progress import Progress, format_shape
from bilatdask.batch.rims import region_reader
from bilatdask.batch.scanning import is_small, region_of, walkable, with_progress
from bilatdask.chunked.layout import Layout
from bilatdask.errors import InputError
from bilatdask.formats import Source
from bilatdask.formats.dims import role
from bilatdask.formats.source import Arranged
from bilatdask.quality.metrics_pass import Scores, Scoring
from bilatdask.quality.metrics_tally import Scorer
from bilatdask.report.crops import Pair, crop_box, describe_box, picture


@dataclass(frozen=True)
class Match:
    """Build it with `matched`. It can be pickled."""

    name: str
    sources: tuple[Source, Source]  # The reference, then the image.
    places: tuple[int | None, ...] | None  # The image's axes in the reference's order, if others.
    scoring: Scoring

    @property
    def small(self) -> bool:
        return all(map(is_small, self.sources))

    @property
    def plane_dims(self) -> list[str]:
        return [self.sources[0].info.dims[axis] for axis in self.scoring.layout.plane_axes]

    def aligned(self, image: Source) -> Source:
        return image if self.places is None else Arranged(image, self.places)


def matched(
    name: str,
    reference: tuple[Source, Layout],
    image: tuple[Source, Layout],
    scorer: Scorer,
    per_plane: bool,
) -> Match:
    """Check from metadata alone that an opened image can be scored by a reference."""
    (clean, layout), (other, its_layout) = reference, image
    places = _places(clean, other)
    try:
        scorer.halo(layout.frame)
    except InputError as error:
        raise InputError(f"{clean.path}: {error}") from None
    planes = prod(layout.shape[axis] for axis in layout.plane_axes)
    if per_plane and not layout.plane_axes and len(layout.axes) > 2:
        raise InputError(f"{clean.path} is one volume. Give --axes y,x to score it plane by plane.")
    if per_plane and planes > limits.MAX_SCORED_PLANES:
        raise InputError(
            f"{clean.path} has {planes:,} planes; at most {limits.MAX_SCORED_PLANES:,} are scored "
            "apart. Name more axes in --axes, or leave --per-plane out."
        )
    return Match(
        name, (clean, other), places, Scoring(scorer, layout, its_layout.frame.nodata, per_plane)
    )


def _places(reference: Source, image: Source) -> tuple[int | None, ...] | None:
    """Formats order axes in their own ways, and add some of length one: names tell them apart."""
    mine, theirs = (
        {role(dim): size for dim, size in source.info.sizes.items() if size > 1}
        for source in (reference, image)
    )
    shapes = reference.info.shape, image.info.shape
    if shapes[0] == shapes[1] and (mine != theirs or list(mine) == list(theirs)):
        return None
    if mine == theirs:
        axes = {role(dim): axis for axis, dim in enumerate(image.info.dims) if shapes[1][axis] > 1}
        return tuple(axes.get(role(dim)) for dim in reference.info.dims)
    if list(mine.values()) == list(theirs.values()):
        long = (axis for axis, size in enumerate(shapes[1]) if size > 1)
        return tuple(next(long) if size > 1 else None for size in shapes[0])
    first, second = (
        f"{source.path} is {format_shape(source.info.shape)} ({', '.join(source.info.dims)})"
        for source in (reference, image)
    )
    raise InputError(
        f"The shapes differ: {first}, and {second}. Compare an image with its own reference."
    )


def score(match: Match, pool: Pool, progress: Progress) -> Scores:
    """Read both files region by region."""
    scoring, layout = match.scoring, match.scoring.layout
    halo, total = scoring.scorer.halo(layout.frame), prod(layout.shape)
    with walkable(match.sources, pool) as ((reference, image), pool):
        sources = [reference, match.aligned(image)]
        region = region_of(sources, layout, halo)
        if scoring.scorer.needs_extent(layout):
            ranging = with_progress(pool, progress, "Finding the data range", total)
            scorer = scoring.scorer.settled(layout, reference.read, mapper=ranging, chunks=region)
            scoring = replace(scoring, scorer=scorer)
        first, second = (region_reader(one, layout.spread(halo), region) for one in sources)
        return scoring.run(first, second, with_progress(pool, progress, "Scoring", total), region)


def score_small(match: Match) -> Scores:
    """As one task among many."""
    return score(match, Pool(1), Progress())


def crops(match: Match, facts: dict[str, Any]) -> Pair:
    """The same place in the reference and the image, for a report."""
    layout, dims = match.scoring.layout, match.sources[0].info.dims
    with walkable(match.sources, Pool(1)) as ((reference, image), _):
        box = crop_box(layout, reference.read)
        before = picture(reference.read(box), layout)
        after = picture(match.aligned(image).read(box), layout, nodata=match.scoring.nodata)
    where = describe_box(box, layout, dims)
    return Pair(match.name, before, after, where, facts, ("Reference", "Image"))
