import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor

from bids_app.errors import DataError
from tests.inputs.test_studies import FSAVERAGE5
from tests.trees import CIFTI, VOLUMES, Tree, said, write, write_series

SLICES = {"SliceTiming": [0, 0.6, 0.2, 0.4]}


def timed(folder, own=None, raw=None, header=2.0, version="23.2.0"):
    tree = Tree(folder, version).add(**{"RepetitionTime": None} | (own or {}))
    write_series(tree.func(f"sub-01_task-a_{CIFTI}"), tr=header)
    write(tree.root / "task-a_bold.json", raw or {})
    return tree


@pytest.mark.parametrize(
    ("own", "raw", "header", "tr", "warning"),
    [
        ({"RepetitionTime": 2.5}, None, 2.5, 2.5, None),
        ({"RepetitionTime": "2.5"}, None, 2500, 2.5, None),
        ({"RepetitionTime": 2.5}, None, 3, 2.5, "The sidecar's is used"),
        (None, {"RepetitionTime": 2.5}, 1, 2.5, None),
        (None, None, 2.5, 2.5, "its header's 2.5 s"),
        ({"VolumeTiming": list(range(0, 160, 2))}, None, 1, 2, None),
    ],
)
def test_the_repetition_time_is_the_sidecars_then_the_raw_one_then_the_headers(
    tmp_path, own, raw, header, tr, warning
):
    analysis = timed(tmp_path, own, raw, header).analysis()
    assert analysis.runs[0].tr == tr
    assert said(analysis.warnings, warning) if warning else not analysis.warnings


@pytest.mark.parametrize(
    ("own", "raw", "header", "message"),
    [
        (None, None, 2000, "dtseries.nii gives a repetition time of 2000, which may be in milli"),
        ({"RepetitionTime": 2000}, None, 2, "bold.json gives a repetition time of 2000"),
        ({"RepetitionTime": 0}, None, 2, "repetition time of 0"),
        ({"RepetitionTime": "2 s"}, None, 2, "Give it as a number"),
        ({"RepetitionTime": 2}, {"RepetitionTime": 3}, 2, "2 s, but .*task-a_bold.json gives 3"),
        (None, {"RepetitionTime": 3}, 2, "3 s, but .*dtseries.nii has 2"),
        (None, None, 0, "no repetition time"),
        ({"VolumeTiming": [0, 2, 7]}, None, 2, "uneven times"),
        ({"StartTime": 980}, None, 2, "StartTime of 980"),
        ({"SliceTimingCorrected": True}, {"SliceTiming": [0, 980]}, 2, "SliceTiming outside"),
    ],
)
def test_timing_that_is_absurd_or_contradictory_is_refused(tmp_path, own, raw, header, message):
    with pytest.raises(DataError, match=message):
        timed(tmp_path, own, raw, header).analysis()


EVERY_TWO = {"VolumeTiming": list(range(0, 160, 2))}


@pytest.mark.parametrize(
    ("own", "raw", "keys"),
    [
        ({"RepetitionTime": 2.5} | EVERY_TWO, None, "RepetitionTime and VolumeTiming"),
        ({"RepetitionTime": 2, "VolumeTiming": [0, 2, 7]}, None, "RepetitionTime and VolumeTiming"),
        (None, {"RepetitionTime": 2.5} | EVERY_TWO, "RepetitionTime and VolumeTiming"),
        ({"SliceTimingCorrected": False, "StartTime": 0.4}, None, "StartTime and SliceTimingCorr"),
        ({"DelayTime": 1.5}, SLICES, "SliceTiming in .*task-a_bold.json and DelayTime in .*91k"),
        (None, EVERY_TWO | SLICES | {"AcquisitionDuration": 0.3}, "SliceTiming and Acquisition"),
        (None, EVERY_TWO | {"DelayTime": 1, "AcquisitionDuration": 2}, "DelayTime and Acquisition"),
    ],
)
def test_keys_that_contradict_each_other_are_both_named(tmp_path, own, raw, keys):
    with pytest.raises(DataError, match=f"{keys}.*bold.json contradict each other"):
        timed(tmp_path, own, raw).analysis()


@pytest.mark.parametrize(
    ("own", "start"),
    [
        (EVERY_TWO | {"DelayTime": 1.2, "AcquisitionDuration": 0.8} | SLICES, 0.3),
        ({"SliceTimingCorrected": False, "StartTime": 0}, 0),
        ({"SliceTimingCorrected": False, "StartTime": 1}, 1),
    ],
)
def test_keys_that_say_the_same_twice_are_taken(tmp_path, own, start):
    (run,) = timed(tmp_path, own | {"RepetitionTime": 2}).analysis().runs
    assert (run.tr, run.start_time) == (2, start)


@pytest.mark.parametrize(
    ("series", "others", "key"),
    [
        ([CIFTI], ["space-T1w_desc-preproc_bold", "space-MNI_desc-preproc_bold"], "StartTime"),
        ([CIFTI], ["space-fsLR_den-91k_bold", "space-fsLR_den-91k_bold.dtseries"], "StartTime"),
        (FSAVERAGE5, [name.split(".")[0] for name in FSAVERAGE5], "RepetitionTime"),
    ],
)
def test_sidecars_of_one_run_with_equal_claims_must_agree(tmp_path, series, others, key):
    tree = Tree(tmp_path).add(forms=series)
    for name, value in zip(others, (2, 1), strict=True):
        write(tree.func(f"sub-01_task-a_{name}.json"), {"RepetitionTime": 2} | {key: value})
    with pytest.raises(DataError, match=rf"json gives a {key} of . s, but .*json gives . s"):
        tree.analysis()


@pytest.mark.parametrize(
    ("own", "raw", "version", "start"),
    [
        ({"SliceTimingCorrected": True, "StartTime": 0.25}, SLICES, "23.2.0", 0.25),
        ({"SliceTimingCorrected": True}, SLICES, "23.2.0", 0.3),
        ({"SliceTimingCorrected": True}, None, "23.2.0", 1.0),
        (None, SLICES, "20.2.1", 0.3),
    ],
)
def test_the_start_time_follows_the_slice_timing_correction(tmp_path, own, raw, version, start):
    analysis = timed(tmp_path, own, raw, version=version).analysis()
    assert analysis.runs[0].start_time == start
    assert said(analysis.warnings, "middle slice") == (start in (0.3, 1.0))


@pytest.mark.parametrize(
    ("own", "raw", "start"),
    [
        ({}, None, 1.0),
        ({"SliceTimingCorrected": False}, SLICES, 0.3),
        ({}, SLICES | {"DelayTime": 1}, 0.3),
        ({}, {"DelayTime": 0.8}, 0.6),
        ({"DelayTime": 1.5}, None, 0.25),
        ({}, {"AcquisitionDuration": 160}, 1.0),
        ({}, {"VolumeTiming": list(range(4, 164, 2)), "AcquisitionDuration": 1}, 4.5),
    ],
)
def test_a_series_with_no_start_time_is_modelled_at_its_middle(tmp_path, own, raw, start):
    analysis = timed(tmp_path, own | {"RepetitionTime": 2}, raw).analysis()
    assert analysis.runs[0].start_time == pytest.approx(start)
    assert said(analysis.notes, "middle of its acquisition") and not analysis.warnings


def test_slice_times_in_milliseconds_give_way_to_half_the_repetition_time(tmp_path):
    analysis = timed(tmp_path, raw={"SliceTiming": [0, 980]}).analysis()
    assert analysis.runs[0].start_time == 1 and said(analysis.warnings, "SliceTiming outside")


def test_a_start_time_of_zero_for_the_whole_task_is_kept(tmp_path):
    tree = Tree(tmp_path).add()
    write(tree.prep / "task-a_bold.json", {"StartTime": 0})
    analysis = tree.analysis()
    assert analysis.runs[0].start_time == 0 and not said(analysis.notes, "StartTime")


def test_the_start_time_is_taken_from_another_spaces_sidecar(tmp_path):
    tree = Tree(tmp_path).add()
    write(tree.func("sub-01_task-a_space-T1w_desc-preproc_bold.json"), {"StartTime": 0.9})
    assert tree.analysis().runs[0].start_time == 0.9


def test_a_response_sampled_late_is_fitted_best_with_the_start_time_added(tmp_path):
    fine = np.arange(0, 170, 0.1)
    response = compute_regressor(([10, 80], [12, 12], [1, 1]), "spm", fine, oversampling=2)[0][:, 0]
    field = Tree(tmp_path).add(StartTime=0.9).design().runs[0].fields["face"]
    fits = {
        shift: np.corrcoef(field, np.interp(shift + 2 * np.arange(VOLUMES), fine, response))[0, 1]
        for shift in (-0.9, 0, 0.9)
    }
    assert fits[0.9] > 0.9995 > 0.99 > fits[0] > fits[-0.9]
