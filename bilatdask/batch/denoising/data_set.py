"""The images of a folder or glob, and where each goes in a mirrored folder."""

import os
import re
from dataclasses import dataclass

from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.errors import InputError
from bilatdask.formats import Folder, list_images
from bilatdask.formats.listing import is_pattern
from bilatdask.formats.registry import format_by_name, is_zarr_folder
from bilatdask.formats.storage import file_stamp, is_remote, normal_path

_UNSIGNED = ("PNG", "JPEG", "BMP")


@dataclass(frozen=True, slots=True)
class Member:
    """One image, by its paths within the input, output and residual folders."""

    name: str
    output: str
    residual: str | None


@dataclass(frozen=True)
class DataSet:
    """A job on many images. It holds no list of them, and so is cheap to send to workers."""

    job: DenoiseJob
    root: str
    output: str
    residual: str | None
    guide: str | None
    mirrored_guide: bool  # A folder with a guide of each image's name, not one guide for all.

    @classmethod
    def of(cls, job: DenoiseJob) -> "DataSet":
        root = normal_path(job.input)
        while is_pattern(root):
            root = os.path.dirname(root)
        residual, guide = (path and normal_path(path) for path in (job.residual, job.guide))
        mirrored = guide is not None and job.is_many(guide)
        if guide and not Folder(guide).exists():
            raise InputError(f"The guide {guide} does not exist. Check the path.")
        return cls(job, root, normal_path(job.output), residual, guide, mirrored)

    def members(self) -> list[Member]:
        """The images in natural order, once it is checked that no output harms anything."""
        paths = list_images(self.job.input, recursive=True)
        for folder in filter(None, (self.output, self.residual)):
            self._check_folder(folder, paths)
        found = [self._member(path[len(self.root) :].lstrip("/")) for path in paths]
        taken: dict[str, str] = {}
        for member in found:
            for target in self.targets(member):
                if target in taken:
                    raise InputError(
                        f"{taken[target]} and {member.name} would both be written to {target}. "
                        "Rename one, leave out --format, or give the residual a folder of its own."
                    )
                taken[target] = member.name
        return found

    def targets(self, member: Member) -> list[str]:
        """The paths of a member's result and of any residual."""
        result = [f"{self.output}/{member.output}"]
        return [*result, f"{self.residual}/{member.residual}"] if member.residual else result

    def job_of(self, member: Member, *, overwrite: bool) -> DenoiseJob:
        """The job of one image."""
        output, *residual = self.targets(member)
        paths = {"input": f"{self.root}/{member.name}", "output": output}
        others = {"guide": self._guide(member), "residual": residual[0] if residual else None}
        own = {"report": None, "format": None, "share_tuning": False, "part": None}
        return self.job.model_copy(update={**paths, **others, **own, "overwrite": overwrite})

    def stamp(self, member: Member) -> str:
        """A word that changes when a member or its guide does."""
        paths = filter(None, (f"{self.root}/{member.name}", self._guide(member)))
        try:
            return " ".join(
                Folder(path).fingerprint()
                if is_remote(path) or os.path.isdir(path)
                else file_stamp(path)
                for path in paths
            )
        except OSError:
            return ""  # Reading it will say why.

    def _guide(self, member: Member) -> str | None:
        return f"{self.guide}/{member.name}" if self.mirrored_guide else self.guide

    def _member(self, name: str) -> Member:
        entry = format_by_name(name)
        endings = "|".join(map(re.escape, entry.suffixes)) if entry else ""
        stem = re.sub(rf"(\.ome)?({endings})$", "", name, flags=re.IGNORECASE)
        # A Zarr store may have any name, and SVS is only read.
        own = ".zarr" if entry is None else name[len(stem) :] if entry.writer else ".ome.tif"
        output = stem + (self.job.format or own)
        written = format_by_name(output)
        signed = f"{stem}.tif" if written and written.name in _UNSIGNED else output
        return Member(name, output, signed if self.residual else None)

    def _check_folder(self, folder: str, paths: list[str]) -> None:
        if format_by_name(folder) or is_zarr_folder(folder) or os.path.isfile(folder):
            raise InputError(
                f"{self.job.input} is many images, so {folder} must be a folder for them, not one "
                "image. Or give --stack to read them as the slices of one volume."
            )
        if is_remote(folder):
            if not (self.job.format or "").endswith(".zarr"):
                raise InputError(
                    f"{folder} is remote, and only Zarr goes there. Give --format zarr."
                )
            return
        inside = f"{os.path.realpath(folder)}/".replace("//", "/")
        whole = [] if is_pattern(normal_path(self.job.input)) else [self.root]
        whole += [self.guide] if self.guide and self.mirrored_guide else []
        for path in whole:
            if inside.startswith(f"{os.path.realpath(path)}/"):
                raise InputError(
                    f"The output {folder} is, or is inside, the input {path}. Put it elsewhere."
                )
        for path in {*whole, *map(os.path.dirname, paths), *filter(os.path.islink, paths)}:
            if f"{os.path.realpath(path)}/".startswith(inside):
                raise InputError(f"The output {folder} holds the input {path}. Put it elsewhere.")
        parent = folder
        while not os.path.lexists(parent):
            parent = os.path.dirname(parent)
        if not (os.path.isdir(parent) and os.access(parent, os.W_OK | os.X_OK)):
            raise InputError(f"{folder} cannot be made: {parent} is no folder that can be written.")
