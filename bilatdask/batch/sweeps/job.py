"""A sweep as a job: the keys of its file."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from bilatdask.batch.image_keys import ImageKeys
from bilatdask.batch.job import Outcome, PathText
from bilatdask.batch.progress import Progress
from bilatdask.batch.table import OneOrMore, Whole
from bilatdask.errors import InputError
from bilatdask.filters.registry import METHODS, filter_class


class SweepJob(ImageKeys):
    """Score methods and parameters on files. The keys are the arguments of `bd.sweep`."""

    title = "A sweep job"
    job = "sweep"
    paths = ("input", "output", "reference", "guide")

    input: PathText | None = None
    pictures: Annotated[tuple[str, ...], OneOrMore] = Field(
        (), description="It names built-in pictures, which serve if there is no input."
    )
    output: PathText = Field(description="It is the folder for the results.")
    reference: PathText | None = None
    guide: PathText | None = None
    method: Any = "bilateral"
    grid: dict[str, Any] = Field({}, description="It is a table of each parameter's values.")
    fixed: dict[str, Any] = Field({}, description="It is a table of parameters that do not vary.")
    noise: Any = None
    metrics: Annotated[tuple[str, ...] | None, OneOrMore] = None
    data_range: float | None = None
    optimizer: str | None = None
    budget: Whole | None = None
    seed: Whole = 0
    mode: str | None = None
    dtype: str | None = None
    overwrite: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.input is None and not self.pictures:
            raise InputError(f"{self.title} needs input: an image, a folder or a pattern.")
        return self

    @classmethod
    def _hint(cls, unknown: str) -> str:
        if any(unknown in filter_class(method).parameter_fields() for method in METHODS):
            return "A method's parameters go in [grid] or [fixed]."
        return super()._hint(unknown)

    def plan(self) -> Outcome:
        from bilatdask.batch.sweeps.run import Sweep

        return Sweep.of(self).outline()

    def run(self, progress: Progress | None = None) -> Outcome:
        from bilatdask.batch.sweeps.run import Sweep

        return Sweep.of(self).run(progress or Progress())
