import gzip
import struct

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nibabel.gifti import GiftiDataArray, GiftiImage

from bids_app.errors import DataError, MissingInputError, SurfbayesError
from bids_app.formats import images
from bids_app.formats.images import read_header, read_mesh, read_series, read_voxels
from bids_app.inputs.anatomy.templates import Template
from tests.brains import ball, noise, write_cifti, write_gifti, write_mesh, write_volume

SERIES = noise(6, 120)
AFFINE = np.diag([2.0, 2, 3, 1])
VOLUME = SERIES.T.reshape((4, 5, 6, 6), order="F")
FORMATS = ("bold.dtseries.nii", "bold.func.gii", "bold.nii", "bold.nii.gz")
# Where NIfTI-2 and NIfTI-1 keep the fields that the tests damage.
PIXDIM_2, DIM_1, PIXDIM_1, FORM_CODES_1 = 104, 40, 76, 252


def write(path):
    if path.name.endswith(".dtseries.nii"):
        return write_cifti(path, {"L": SERIES})
    return (
        write_gifti(path, SERIES, "L")
        if path.suffix == ".gii"
        else write_volume(path, VOLUME, AFFINE)
    )


def read(path):
    volume = read_header(path).kind == "volume"
    return read_voxels(path, np.arange(120)) if volume else read_series(path, "L")


def overwrite(path, position, content):
    whole = path.read_bytes()
    path.write_bytes(whole[:position] + content + whole[position + len(content) :])


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_series(tmp_path, name):
    path = write(tmp_path / name)
    assert read_header(path).volumes == 6
    assert "L" in read_header(path).hemispheres
    assert read(path).dtype == np.float32
    np.testing.assert_array_equal(read(path), SERIES)


def test_cifti_rows_are_placed_by_vertex_in_hemispheres_of_unequal_size(tmp_path):
    series = {"R": noise(6, 90, seed=1), "L": SERIES}
    masks = {hemi: np.arange(values.shape[1]) % 7 > 1 for hemi, values in series.items()}
    path = write_cifti(tmp_path / "bold.dtseries.nii", series, masks, tr=0.72)
    header = read_header(path)
    assert (header.kind, header.tr, header.vertices) == (
        "cifti",
        0.72,
        {"L": 120, "R": 90, "subcortex": 8},
    )
    for hemi, mask in masks.items():
        np.testing.assert_array_equal(read_series(path, hemi), np.where(mask, series[hemi], np.nan))
        np.testing.assert_array_equal(images.read_cortex(path, hemi), mask)


def test_a_transposed_cifti_is_read(tmp_path):
    image = nib.load(write(tmp_path / FORMATS[0]))
    axes = (image.header.get_axis(1), image.header.get_axis(0))
    nib.Cifti2Image(image.get_fdata().T, axes).to_filename(tmp_path / "turned.nii")
    np.testing.assert_array_equal(read_series(tmp_path / "turned.nii", "L"), SERIES)


@pytest.mark.parametrize("name", FORMATS[:2])
def test_asking_for_the_other_hemisphere_names_both_sides(tmp_path, name):
    with pytest.raises(DataError, match=f"{name} holds the left hemisphere, but the right"):
        read_series(write(tmp_path / name), "R")


def test_a_cifti_whose_pixdim_is_zero_is_read(tmp_path):
    path = write(tmp_path / FORMATS[0])
    overwrite(path, PIXDIM_2, bytes(64))
    np.testing.assert_array_equal(read(path), SERIES)
    (real,) = Template("fsLR", "32k", "L").files("sulc")
    assert np.isfinite(read_series(real, "L")).sum() == 29_696
    assert images.describe_cifti(real).rows == 59_412


def test_a_volume_whose_pixdim_is_zero_is_placed_by_its_sform(tmp_path):
    path = write(tmp_path / "bold.nii")
    overwrite(path, PIXDIM_1, bytes(32))
    header = read_header(path)
    assert header.tr is None
    np.testing.assert_array_equal(header.grid.affine, AFFINE)
    overwrite(path, FORM_CODES_1, bytes(4))
    with pytest.raises(DataError, match=r"bold\.nii does not say where its voxels lie"):
        read_header(path)


def test_the_time_step_is_given_in_seconds(tmp_path):
    image = nib.Nifti1Image(VOLUME, AFFINE)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 720
    image.to_filename(tmp_path / "bold.nii")
    assert read_header(tmp_path / "bold.nii").tr == 0.72

    path = write_cifti(tmp_path / FORMATS[0], {"L": SERIES}, tr=0.072)
    path.write_bytes(path.read_bytes().replace(b'SeriesExponent="0"', b'SeriesExponent="1"'))
    assert read_header(path).tr == 0.72

    path = write_gifti(tmp_path / FORMATS[1], SERIES, meta={"TimeStep": "720.000000"})
    assert read_header(path).tr == 0.72


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_scaled_big_endian_integers_are_read_as_nibabel_reads_them(tmp_path, kind):
    image = kind(VOLUME, AFFINE, kind.header_class(endianness=">"))
    image.set_data_dtype(">i2")
    image.to_filename(tmp_path / "bold.nii.gz")
    expected = nib.load(tmp_path / "bold.nii.gz").get_fdata().reshape((120, 6), order="F").T
    np.testing.assert_allclose(read(tmp_path / "bold.nii.gz"), expected, rtol=1e-6)


def test_a_volume_zipped_in_several_members_is_not_taken_for_truncated(tmp_path):
    content = write(tmp_path / "bold.nii").read_bytes()
    path = tmp_path / "bold.nii.gz"
    path.write_bytes(gzip.compress(content[:1000]) + gzip.compress(content[1000:]))
    np.testing.assert_array_equal(read(path), SERIES)


@pytest.mark.parametrize("encoding", ["ASCII", "B64BIN", "B64GZ"])
def test_a_gifti_is_read_in_any_encoding(tmp_path, encoding):
    path = write_gifti(tmp_path / "bold.func.gii", SERIES, encoding=encoding)
    assert read_header(path).hemispheres == ()
    np.testing.assert_allclose(read_series(path, "R"), SERIES, rtol=1e-6)


def test_a_gifti_with_all_volumes_in_one_array_is_read(tmp_path):
    GiftiImage(darrays=[GiftiDataArray(SERIES.T.copy())]).to_filename(tmp_path / "bold.func.gii")
    assert read_header(tmp_path / "bold.func.gii").volumes == 6
    np.testing.assert_array_equal(read(tmp_path / "bold.func.gii"), SERIES)


def test_gifti_tags_are_counted_once_across_the_blocks_of_a_large_file(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_app.formats.gifti._BLOCK", 97)
    assert read_header(write(tmp_path / "bold.func.gii")).volumes == 6


@pytest.mark.parametrize("name", FORMATS)
def test_a_truncated_image_is_refused_from_its_header_with_both_numbers(tmp_path, name):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(DataError, match=rf"{name} is truncated.* [\d,]+ .* promises [\d,]+"):
        read_header(path)


@pytest.mark.parametrize("name", FORMATS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(position=st.floats(0, 0.99), byte=st.binary(min_size=1, max_size=4), cut=st.booleans())
def test_damage_anywhere_never_gives_a_traceback(tmp_path, name, position, byte, cut):
    path = write(tmp_path / name)
    place = int(position**3 * path.stat().st_size)
    if cut:
        path.write_bytes(path.read_bytes()[:place])
    else:
        overwrite(path, place, byte)
    try:
        read(path)
    except SurfbayesError as error:
        assert name in str(error)
    else:
        assert not cut


def test_a_flipped_bit_in_a_zipped_volume_is_noticed(tmp_path):
    path = tmp_path / "bold.nii.gz"
    path.write_bytes(gzip.compress(write(tmp_path / "bold.nii").read_bytes(), compresslevel=0))
    overwrite(path, 2000, bytes([path.read_bytes()[2000] ^ 1]))
    with pytest.raises(DataError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        (b"", DataError, "is empty"),
        (b"<html>Not found</html>", DataError, "not a CIFTI, GIFTI or NIfTI"),
        (b"/annex/objects/MD5E-s1--0.nii\n", MissingInputError, "datalad get"),
        (b"../../.git/annex/objects/a/b/MD5E-s1--0.nii", MissingInputError, "datalad get"),
        (b"version https://git-lfs.github.com/spec/v1\n", MissingInputError, "git lfs pull"),
    ],
)
def test_a_file_that_only_stands_for_an_image_is_explained(tmp_path, content, error, message):
    (tmp_path / "bold.nii").write_bytes(content)
    with pytest.raises(error, match=rf"bold\.nii .*{message}"):
        read_header(tmp_path / "bold.nii")


@pytest.mark.parametrize(
    ("target", "message"),
    [(".git/annex/objects/a/MD5E-s1--0.nii", "datalad get"), ("moved.nii", "which is absent")],
)
def test_a_dangling_link_says_how_to_get_its_content(tmp_path, target, message):
    (tmp_path / "bold.nii").symlink_to(target)
    with pytest.raises(MissingInputError, match=message):
        read_header(tmp_path / "bold.nii")


@pytest.mark.parametrize(
    ("shape", "unit"), [((1000, 1000, 1000, 9), "voxels"), ((4, 5, 6, 60_000), "volumes")]
)
def test_an_oversized_volume_is_refused_from_its_header(tmp_path, shape, unit):
    header = nib.Nifti2Header()
    header.set_data_shape(shape)
    (tmp_path / "bold.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(DataError, match=f"{unit}.*the limit is"):
        read_header(tmp_path / "bold.nii")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        (FORMATS[0], b'SurfaceNumberOfVertices="120"', b'SurfaceNumberOfVertices="9000000"'),
        (FORMATS[1], b'Dim0="120"', b'Dim0="9000000"'),
    ],
)
def test_an_oversized_mesh_is_refused_from_the_header(tmp_path, name, old, new):
    path = write(tmp_path / name)
    # The CIFTI extension must keep its length, so an unused attribute is shortened.
    content = path.read_bytes().replace(old, new).replace(b"ModelType", b"Model", 1)
    path.write_bytes(content)
    with pytest.raises(DataError, match="9,000,000 vertices; the limit is"):
        read_header(path)


def test_an_image_with_five_dimensions_is_refused(tmp_path):
    path = write(tmp_path / "bold.nii")
    overwrite(path, DIM_1, struct.pack("<6h", 5, 4, 5, 6, 3, 2))
    with pytest.raises(DataError, match="series of 3D volumes"):
        read_header(path)


def test_a_mesh_is_read_from_gifti_and_from_freesurfer(tmp_path):
    mesh = ball(100)
    nib.freesurfer.write_geometry(tmp_path / "lh.sphere.reg", mesh.vertices, mesh.faces, "made")
    for path in (tmp_path / "lh.sphere.reg", write_mesh(tmp_path / "sphere.surf.gii", mesh)):
        np.testing.assert_allclose(read_mesh(path).vertices, mesh.vertices, atol=1e-4)
        np.testing.assert_array_equal(read_mesh(path).faces, mesh.faces)


def test_a_mesh_and_a_series_are_not_taken_for_each_other(tmp_path):
    with pytest.raises(DataError, match="is a mesh"):
        read_header(write_mesh(tmp_path / "sphere.surf.gii", ball(100)))
    with pytest.raises(DataError, match="no vertices and triangles"):
        read_mesh(write(tmp_path / "bold.func.gii"))


def test_a_mesh_with_missing_coordinates_names_its_file(tmp_path):
    image = nib.load(write_mesh(tmp_path / "white.surf.gii", ball(100)))
    image.darrays[0].data = np.full((100, 3), np.nan, np.float32)
    image.to_filename(tmp_path / "white.surf.gii")
    with pytest.raises(DataError, match=r"white\.surf\.gii is not a usable mesh.*finite"):
        read_mesh(tmp_path / "white.surf.gii")


def test_real_files_are_read_as_nibabel_reads_them(real_data):
    folder = real_data / "cifti-gifti"
    stem = folder / "nitest-cifti2/Conte69.MyelinAndCorrThickness.32k_fs_LR"
    path = stem.with_name(f"{stem.name}.dtseries.nii")
    image = nib.load(path)
    for hemi, (_, rows, model) in zip(
        "LR", image.header.get_axis(1).iter_structures(), strict=True
    ):
        expected = image.get_fdata()[:, rows]
        np.testing.assert_array_equal(read_series(path, hemi)[:, model.vertex], expected)
    with pytest.raises(DataError, match="no values by vertex"):
        read_header(stem.with_name(f"{stem.name}.ptseries.nii"))
    for path in (folder / "nibabel/task.func.gii", folder / "nibabel/gzipbase64.gii"):
        expected = [array.data.ravel() for array in nib.load(path).darrays]
        np.testing.assert_array_equal(read_series(path, "L"), expected)
