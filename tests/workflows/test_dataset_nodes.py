"""A Stats Model with several Dataset nodes, through both levels of the command."""

import numpy as np
import pandas as pd

from bids_app.derivatives.results import find_results
from tests import study
from tests.commands import succeed
from tests.study import QUICK, TOP, sidecar, values
from tests.trees import later_node, linked_model, step, write

LEFT, RIGHT = "trial_type.left hand", "trial_type.right hand"
SIZES = np.array([0.5, 1.5] * 3)


def test_each_node_and_each_of_its_groups_gets_maps_of_its_own(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    study.write_study(bids, len(SIZES), sizes=lambda number, _: SIZES[number - 1])
    write(
        bids / "participants.tsv", pd.DataFrame({"participant_id": range(1, 7), "arm": [*"ababab"]})
    )
    gap = {"Name": "gap", "ConditionList": ["arm.b", "arm.a"], "Weights": [1, -1], "Test": "t"}
    nodes = [
        later_node("Dataset", "within", ["contrast", "arm"]),
        later_node("Dataset", "between", [], {"X": ["arm.*"]}, Contrasts=[gap]),
    ]
    edges = [("run", "within"), ("run", "between", {"contrast": [LEFT]})]
    steps = [step("Convolve", [LEFT, RIGHT])]
    model = linked_model(tmp_path / "model.json", steps, [1, LEFT, RIGHT], nodes, edges)
    options = *QUICK, "--model", model, "--classical", "--classical-fwhm", 0
    succeed(bids, out, "participant", *options, "--session-label", "pre")
    succeed(bids, out, "group", *options, "--group-model", "joint", reports=True)

    (result,) = find_results(out, None)
    made = {(maps.contrast, maps.term) for maps in result.maps if maps.method == "joint"}
    within = {(name, f"within arm {arm}") for name in (LEFT, RIGHT) for arm in "ab"}
    assert made == within | {(LEFT, "between gap")}
    terms = "withinarma", "withinarmb", "betweengap"
    classical, joint = (
        [
            values(out / "group", f"lefthand_term-{term}_stat-effect_desc-{method}")[0]
            for term in terms
        ]
        for method in ("classical", "joint")
    )
    np.testing.assert_allclose([one[TOP] for one in classical], [1, 3, 2], atol=0.4)
    about = sidecar(out / "group", "lefthand_term-withinarmb_stat-effect_desc-joint")
    assert about["Participants"] == {"L": ["sub-02", "sub-04", "sub-06"]}
    report = (out / "group.html").read_text()
    assert "as 3 separate regressions" in report and "no covariates" not in report

    alone = "--participant-label", "02", "04", "06", "--group-model", "joint"
    succeed(bids, out, "group", *QUICK, *alone)
    expected = values(out / "group", "lefthand_stat-effect_desc-joint")[0]
    np.testing.assert_allclose(joint[1], expected, atol=1e-4)
