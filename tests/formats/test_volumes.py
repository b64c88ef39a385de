"""NIfTI, MRC and .npy."""

import io

import mrcfile
import nibabel
import numpy as np
import pytest

import bilatdask as bd
from bilatdask.formats import gzipped, open_source
from bilatdask.formats.boxes import slab_shape
from tests.formats.readers import mrc as read_mrc
from tests.formats.readers import read

AFFINE = np.array([[0, -2, 0, 90], [1.5, 0, 0, -30], [0, 0, 6, 7], [0, 0, 0, 1]])


@pytest.mark.parametrize("name", ["a.nii", "a.NII.GZ"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
def test_nifti_keeps_its_header(order, kind, name, tmp_path, rng, denoise):
    header = kind.header_class(endianness=order)
    image = kind(rng.normal(500, 30, (12, 13, 5, 2)), AFFINE, header, dtype="i2")
    nibabel.save(image, tmp_path / "in.nii")
    denoise(tmp_path / "in.nii", tmp_path / name)
    (before, meta), (after, meta_after) = read(tmp_path / "in.nii"), read(tmp_path / name)
    assert meta_after == meta and meta["scale"] != (1, 0)
    alone = bd.bilateral(before[..., 1], sigma_spatial=(1.8, 1.35, 0.45), radius=2, sigma_range=20)
    np.testing.assert_allclose(after[..., 1], alone, atol=meta["scale"][0])


def test_a_cropped_and_transposed_nifti_stays_in_place(tmp_path, rng):
    before = nibabel.Nifti1Image(rng.random((12, 13, 5), np.float32), AFFINE)
    nibabel.save(before, tmp_path / "in.nii.gz")
    bd.save(bd.open(tmp_path / "in.nii.gz")[2:, ::2].transpose(), tmp_path / "out.nii")
    after, expected = nibabel.load(tmp_path / "out.nii"), before.slicer[2:, ::2]
    np.testing.assert_array_equal(after.dataobj, expected.dataobj)
    np.testing.assert_allclose(after.affine, expected.affine, atol=1e-5)


def test_colour_voxels(tmp_path, rng):
    values = rng.integers(0, 255, (4, 5, 6, 3), np.uint8)
    bd.save(values, tmp_path / "a.nii", dims="xyzs")
    np.testing.assert_array_equal(
        nibabel.load(tmp_path / "a.nii").dataobj[...]["G"], values[..., 1]
    )
    np.testing.assert_array_equal(bd.open(tmp_path / "a.nii").transpose(*"xyzs"), values)


def test_a_gzipped_volume_is_staged_once_in_pieces(samples, tmp_path, monkeypatch):
    monkeypatch.setattr(gzipped, "slab_shape", lambda shape, size, _: slab_shape(shape, size, 9000))
    path = samples / "formats/nifti/example4d.nii.gz"
    source, box = open_source(path), (slice(5, 60), slice(30, 90), slice(3, 9), slice(0, 1))
    staged = source.stage(tmp_path)
    assert not source.piecewise and staged.piecewise and staged.paths() == [str(path)]
    for one in (source, staged, source.stage(tmp_path)):
        np.testing.assert_array_equal(one.read(box), read(path)[0][box])
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.filterwarnings("ignore::bilatdask.BilatdaskWarning")
def test_spacing_goes_between_nifti_and_mrc(samples, tmp_path):
    image = bd.open(samples / "noisy/aniso_vox.nii.gz")
    bd.save(image, tmp_path / "a.mrc")
    assert mrcfile.validate(tmp_path / "a.mrc", print_file=io.StringIO())
    with mrcfile.open(tmp_path / "a.mrc") as file:
        np.testing.assert_array_equal(file.data, image.values.T)
        assert file.voxel_size.tolist() == (4e7, 4e7, 5e7)
    bd.save(bd.open(tmp_path / "a.mrc"), tmp_path / "b.nii")
    back = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(back.dataobj, image)
    assert (
        back.header.get_zooms() == (4000, 4000, 5000)
        and back.header.get_xyzt_units()[0] == "micron"
    )


@pytest.mark.parametrize("name", ["out.mrc", "out.mrc.gz"])
@pytest.mark.parametrize("dtype", ["<f4", ">i2", "i1", "f2"])
def test_mrc_keeps_its_axis_order_and_gets_true_statistics(dtype, name, tmp_path, rng, denoise):
    with mrcfile.new(tmp_path / "in.mrc", (rng.random((5, 8, 9)) * 99).astype(dtype)) as file:
        file.voxel_size, file.header.origin = (1, 2, 3), (4, 5, 6)
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
        file.set_extended_header(np.frombuffer(b"12345678" * 10, "V1"))
        file.header.exttyp = b"CCP4"
    image = bd.open(tmp_path / "in.mrc")
    assert image.dims == tuple("yxz") and image.spacing == {"x": 1, "y": 2, "z": 3}
    denoise(tmp_path / "in.mrc", tmp_path / name)
    values, meta = read_mrc(tmp_path / name)
    np.testing.assert_array_equal(values, bd.bilateral(image, radius=2, sigma_range=20))
    assert meta == read_mrc(tmp_path / "in.mrc")[1]
    assert dtype == "f2" or mrcfile.validate(tmp_path / name, print_file=io.StringIO())


def test_the_images_of_an_mrc_stack_are_not_blurred_together(tmp_path):
    with mrcfile.new(tmp_path / "tilts.mrcs", np.zeros((5, 8, 9), np.float32)) as file:
        file.set_image_stack()
    info = open_source(tmp_path / "tilts.mrcs").info
    assert info.dims == tuple("tyx") and "--dims zyx" in info.notes[0]


@pytest.mark.parametrize("order", "CF")
def test_npy_in_any_order(order, tmp_path, rng):
    values = np.asarray(rng.random((5, 6, 2000)), ">f8", order)
    np.save(tmp_path / "in.npy", values)
    bd.save(bd.open(tmp_path / "in.npy", chunks=(2, 4, 700)), tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), values)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]], object))
    with pytest.raises(bd.InputError, match="pickled objects"):
        bd.open(tmp_path / "a.npy")
