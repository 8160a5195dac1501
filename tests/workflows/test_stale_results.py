"""Results are never stale without a note, and never lost without a word."""

import shutil

import numpy as np
import pytest

from tests import study
from tests.commands import attempt, succeed
from tests.study import QUICK, SPACE, one, sidecar, values

GROUP = ("group", *QUICK, "--group-model", "joint", "--classical")


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stale")
    folders = study.write_study(folder / "bids", 3, runs=(1, 2)), folder / "out"
    succeed(*folders, "participant", *QUICK, "--classical")
    succeed(*folders, *GROUP)
    return folder


@pytest.fixture
def folders(analysed, tmp_path):
    return [shutil.copytree(analysed / name, tmp_path / name) for name in ("bids", "out")]


def refit(folders, *options):
    return succeed(*folders, "participant", *QUICK, "--participant-label", "02", *options)


def group_is_marked(out):
    return bool(list(out.glob("group/*OUTDATED.txt")))


def test_a_users_own_files_outlive_a_refit_at_both_levels(folders):
    out = folders[1]
    own = [
        out / "sub-02" / "func" / f"sub-02_task-motor_hemi-L_{SPACE}_desc-myROI_mask.func.gii",
        out / "group" / f"task-motor_hemi-L_{SPACE}_contrast-mine_stat-effect_statmap.func.gii",
    ]
    for path in own:
        path.write_text("mine")
    refit(folders, "--seed", 1, "--classical")
    succeed(*folders, *GROUP)
    assert [path.read_text() for path in own] == ["mine", "mine"]


@pytest.mark.parametrize("pattern", ["sub-02*run-1_events.tsv", "sub-02*run-2*confounds*.tsv"])
def test_the_group_refuses_a_fit_whose_source_has_changed(folders, pattern):
    source = one(folders[0], pattern)
    source.write_text(source.read_text().replace("1", "2", 3) + "\n")
    attempt(*folders, *GROUP).fails(65, source.name, "has changed since sub-02 was fitted")
    assert group_is_marked(folders[1])


def test_an_edit_that_changes_no_result_needs_no_refit(folders):
    events = one(folders[0], "sub-02*run-1_events.tsv")
    events.write_text(events.read_text() + "\n")
    attempt(*folders, *GROUP).fails(65, "has changed")
    assert "up to date" in refit(folders)
    succeed(*folders, *GROUP)
    assert not list(folders[1].rglob("*OUTDATED*"))


def test_a_fit_of_fewer_runs_is_announced_at_both_levels(folders):
    assert "leaves out run-2, and replaces an earlier one" in refit(folders, "--run-label", 1)
    text = succeed(*folders, "group", *QUICK, "--group-model", "joint")
    assert "The fit of sub-02_task-motor leaves out run-2" in text
    warnings = sidecar(folders[1] / "group", "lefthand_stat-effect_desc-joint")["Warnings"]
    assert any("leaves out run-2" in warning for warning in warnings)
    assert "leaves out" not in refit(folders)


def test_a_smaller_group_is_announced(folders):
    options = "--group-model", "joint", "--participant-label", "01", "02", "--dry-run"
    assert "leaves out sub-03, and replaces" in succeed(*folders, "group", *options)


def test_prevalence_follows_the_groups_settings_whatever_a_members_own(folders):
    before = values(folders[1] / "group", "lefthand_stat-prevalence")
    own = values(folders[1] / "sub-02", "lefthand_stat-active")
    refit(folders, "--uncertainty", "independent", "--classical")
    assert (values(folders[1] / "sub-02", "lefthand_stat-active") != own).any()
    succeed(*folders, *GROUP)
    np.testing.assert_array_equal(values(folders[1] / "group", "lefthand_stat-prevalence"), before)


def test_another_smoothing_of_a_member_marks_the_groups_classical_maps(folders):
    refit(folders, "--contrast", "new=2 * left hand")
    assert not group_is_marked(folders[1])
    refit(folders, "--classical", "--classical-fwhm", 4)
    assert group_is_marked(folders[1])
