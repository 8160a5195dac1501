import numpy as np
import pytest

from bids_app.cli.demo import PARTICIPANTS, main
from bids_app.cli.simulate import true_effects
from bids_app.inputs.anatomy.templates import load_template
from tests.commands import attempt
from tests.study import values


def test_the_demo_ends_with_a_report_for_everyone_and_the_group(demo_output):
    assert len(list(demo_output.glob("sub-*.html"))) == PARTICIPANTS
    assert (demo_output / "group.html").exists()
    assert not (demo_output / "work").exists()


def test_the_population_map_shows_each_hand_in_the_opposite_hemisphere(demo_output):
    for hemi, hand, other in (("L", "right", "left"), ("R", "left", "right")):
        truth = true_effects(load_template("fsaverage5", None, hemi, "midthickness")).sum(axis=0)
        active, ppm, effect, inactive = (
            values(demo_output, f"hemi-{hemi}*-{name}hand_stat-{statistic}_desc-population")
            for name, statistic in (
                (hand, "active"), (hand, "ppm"), (hand, "effect"), (other, "active")
            )
        )  # fmt: skip
        # With five people, a set holds only scattered vertices of the patch.
        peak, above_half = truth.argmax(), active[1] == 1
        assert ppm[1, peak] > 0.99 and truth[above_half].max() > 0.9 * truth[peak]
        assert effect[0, peak] == pytest.approx(truth[peak], rel=0.15)
        assert np.mean(truth[above_half] > 0.4) > 0.95
        assert not (inactive == 1).any()


def test_the_demo_does_not_write_among_other_files(tmp_path):
    (tmp_path / "participants.tsv").write_text("mine")
    attempt(tmp_path, entry=main).fails(64, "holds other files")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
