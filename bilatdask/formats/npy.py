"""NumPy's .npy files. Pickles are never loaded."""

from numpy.lib import format as npy

from bilatdask.errors import InputError
from bilatdask.formats.dims import unnamed
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.output import FileOutput, Request
from bilatdask.formats.raw import RawSource, write_raw
from bilatdask.formats.source import Choice, Source, only_image


def open_npy(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    with open(path, "rb") as file:
        old = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded. Save numbers.")
    info = ImageInfo(shape, dtype, unnamed(len(shape)), format="NumPy")
    return RawSource(path, info, dtype, offset, "F" if fortran else "C")


class NpyOutput(FileOutput):
    format = "NumPy"

    def _plan(self, request: Request) -> None:
        self._choose_compression("none")

    def _encode(self, file: str, pixels: Source) -> None:
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.info.shape}
        with open(file, "wb") as out:
            npy.write_array_header_1_0(out, header)
            write_raw(out, pixels)
