"""Which voxels of a volume are the subcortex, and where their labels come from."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import resample_to_img

from benchmarks.mni_study import HCP_LABELS, as_image, mni_grid
from bids_app.errors import DataError
from bids_app.formats.images import describe_cifti, read_volume
from bids_app.geometry.labels import STRUCTURE_NUMBERS, labelled_lattice
from bids_app.geometry.lattice import same_voxels
from bids_app.inputs.anatomy.templates import LABELS
from bids_app.inputs.discovery.find import find_analyses
from bids_app.inputs.structures.subcortex import read_lattice, with_structures
from bids_app.inputs.structures.volumes import sample_run
from bids_app.settings import DataSettings
from tests import study
from tests.volumes import DEFAULT, SIXTH, TEMPORAL, add_volumes, store_mirrored, write_labels


@pytest.fixture
def labels(tmp_path):
    return write_labels(tmp_path / "labels.nii.gz")


@pytest.fixture
def bids(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "cache"))
    return study.write_study(tmp_path / "bids", runs=(1, 2))


def both_runs(bids, labels, space=DEFAULT):
    return [add_volumes(bids, labels, space, 3, run=run)[0] for run in (1, 2)]


def analysis(bids, labels=None, structures="all"):
    (found,) = find_analyses(bids, DataSettings(space="fsLR")).analyses
    return with_structures(found, structures, labels)


def rewrite(path, change):
    image = nib.load(path)
    nib.Nifti1Image(change(image.get_fdata(dtype="f4")), image.affine).to_filename(path)


@pytest.mark.parametrize("las", [True, False])
def test_voxels_get_the_labels_of_nilearns_nearest_neighbour(labels, las):
    grid = mni_grid(DEFAULT, 2.4, las, TEMPORAL)
    lattice = labelled_lattice(*read_volume(labels), grid)
    found = np.zeros(grid.shape)
    found[tuple(lattice.voxels.T)] = [STRUCTURE_NUMBERS[n] for n in lattice.names[lattice.parts]]
    expected = resample_to_img(labels, as_image(found.ravel("F"), grid), "nearest").get_fdata()
    np.testing.assert_array_equal(found, np.where(expected == 2, 0, expected))


@pytest.mark.parametrize("size", [2, 3])
def test_neither_image_s_storage_changes_the_voxels_or_their_order(tmp_path, size):
    first, *others = (
        labelled_lattice(
            *read_volume(write_labels(tmp_path / "labels.nii", labels_las)),
            mni_grid(SIXTH, size, series_las, TEMPORAL),
        )
        for labels_las in (True, False)
        for series_las in (True, False)
    )
    for other in others:
        np.testing.assert_array_equal(other.points, first.points)
        np.testing.assert_array_equal(other.parts, first.parts)


def test_the_hcps_labels_give_the_voxels_of_a_91k_file(real_data):
    values, grid = read_volume(real_data / HCP_LABELS)
    cifti = describe_cifti((real_data / HCP_LABELS).with_name("91282_Greyordinates.dscalar.nii"))
    assert same_voxels(labelled_lattice(values, grid, grid), cifti.lattice)


def test_labels_are_the_users_else_the_templates_else_the_participants(bids, labels, tmp_path):
    both_runs(bids, labels)
    found = analysis(bids)
    (warning,) = found.warnings
    assert found.structures == ("L",) and "python -m bids_app.io.templates" in warning
    assert analysis(bids, structures="cortex").warnings == ()

    other = write_labels(tmp_path / "cache" / LABELS[SIXTH])
    assert analysis(bids).labels == other and f"lie in {SIXTH}" in analysis(bids).warnings[0]
    own = write_labels(study.anatomy(bids, "sub-01") / f"sub-01_space-{DEFAULT}_desc-aseg_dseg.nii")
    assert analysis(bids).labels == own
    template = write_labels(tmp_path / "cache" / LABELS[DEFAULT])
    assert (analysis(bids).labels, analysis(bids).warnings) == (template, ())
    assert analysis(bids, labels).labels == labels


def test_t1w_volumes_serve_where_no_standard_space_has_labels(bids, labels, tmp_path):
    for path in both_runs(bids, labels):
        shutil.copy(path, str(path).replace(DEFAULT, "T1w"))
    own = write_labels(study.anatomy(bids, "sub-01") / "sub-01_desc-aseg_dseg.nii.gz")
    assert (analysis(bids).volume_space, analysis(bids).labels) == ("T1w", own)
    write_labels(tmp_path / "cache" / LABELS[DEFAULT])
    assert analysis(bids).volume_space == DEFAULT
    assert analysis(bids, own).volume_space == "T1w"


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("sub-01_desc-aseg_dseg.nii", lambda x: x, f"lie in T1w.*{DEFAULT}"),
        ("space-MNIInfant_dseg.nii", lambda x: x, "lie in MNIInfant"),
        ("other.nii", lambda x: x + 0.3, "fractions"),
        ("other.nii", lambda x: x + 100, "no subcortical structure"),
        ("other.nii", lambda x: x + 36, "54 should be the right amygdala, but lies at x = -23"),
        ("other.nii", lambda x: np.stack([x, x], -1), "not a single volume"),
    ],
)
def test_labels_that_cannot_be_right_are_refused_by_name(bids, labels, name, change, cause):
    both_runs(bids, labels)
    path = write_labels(labels.with_name(name))
    rewrite(path, change)
    with pytest.raises(DataError, match=f"{name}.*{cause}"):
        analysis(bids, path)


def test_labels_in_t1w_space_must_be_the_participants_own(bids, labels):
    for path in both_runs(bids, labels):
        path.rename(str(path).replace(DEFAULT, "T1w"))
    own, other = (write_labels(labels.with_name(f"sub-{n}_dseg.nii")) for n in ("01", "02"))
    found = analysis(bids, labels.with_name("sub-{sub}_dseg.nii"))
    assert (found.labels, found.warnings) == (own, ())
    assert "name no participant" in analysis(bids, labels).warnings[0]
    with pytest.raises(DataError, match="are those of sub-02"):
        analysis(bids, other)


def test_labels_that_lie_far_from_the_nuclei_get_a_warning(bids, labels):
    both_runs(bids, labels)
    image = nib.load(labels)
    moved = nib.affines.from_matvec(np.eye(3), (0, 0, 9)) @ image.affine
    nib.Nifti1Image(image.get_fdata(), moved).to_filename(labels)
    assert "mm from their usual places in MNI space" in analysis(bids, labels).warnings[0]


def test_a_damaged_template_costs_the_subcortex_alone(bids, labels, tmp_path):
    both_runs(bids, labels)
    path = write_labels(tmp_path / "cache" / LABELS[DEFAULT])
    path.write_bytes(path.read_bytes()[:100])
    found = analysis(bids)
    assert found.structures == ("L",) and path.name in found.warnings[0]


@pytest.mark.parametrize("fault", ["absent", "grid", "shorter", "outside"])
def test_a_run_that_cannot_give_the_voxels_is_named_and_the_other_does(bids, labels, fault):
    first, second = both_runs(bids, labels)
    if fault == "absent":
        second.unlink()
    elif fault == "grid":
        add_volumes(bids, labels, size=2, run=2)
    elif fault == "shorter":
        rewrite(second, lambda x: x[..., 4:])
    else:
        rewrite(second, lambda x: np.concatenate([x[:, :-1] / 1e4, x[:, -1:]], axis=1))
    found = analysis(bids, labels)
    assert found.series("subcortex") == [first] and len(found.series("L")) == 2
    assert "The subcortex of run-2 is left out" in found.warnings[0]


def test_a_mirrored_run_gives_the_same_series(bids, labels):
    path, _ = both_runs(bids, labels)
    lattice = read_lattice(analysis(bids, labels))
    before = sample_run(path, [], lattice).series["subcortex"]
    np.testing.assert_array_equal(before.T, nib.load(path).get_fdata()[tuple(lattice.voxels.T)])
    store_mirrored(path)
    np.testing.assert_array_equal(sample_run(path, [], lattice).series["subcortex"], before)


def test_voxels_outside_the_scan_are_missing_but_a_missing_volume_costs_none(bids, labels):
    path, _ = both_runs(bids, labels)
    lattice = read_lattice(analysis(bids, labels))

    def spoil(data):
        data[:, :, :5] /= 1e4
        data[..., 0] = np.nan
        return data

    rewrite(path, spoil)
    series = sample_run(path, [], lattice).series["subcortex"]
    assert np.isnan(series[0]).all()
    np.testing.assert_array_equal(np.isnan(series[1:]).any(axis=0), lattice.voxels[:, 2] < 5)
