"""A Stats Model that joins two tasks, through both levels of the command."""

from pathlib import Path

import numpy as np
import pytest

from bids_app.cli import simulate
from tests import study
from tests.commands import succeed
from tests.design.test_across_runs import DIFFERENCE
from tests.design.test_published_models import STEPS, X
from tests.trees import later_node, stats_model

HEIGHTS = {("one", "a"): 2.5, ("two", "b"): 1.0}


def test_conditions_under_two_tasks_give_one_map_of_their_difference(tmp_path):
    folder, out = study.write_study(tmp_path / "study", 3, runs=()), tmp_path / "out"
    rng = np.random.default_rng(0)
    for name in ("sub-01", "sub-02", "sub-03"):
        for (task, condition), height in HEIGHTS.items():
            stem = Path(name, "func", f"{name}_task-{task}")
            series = simulate.simulate_series(study.cortex("L"), height * study.TRUTH[[0, 0]], rng)
            simulate.write_run(folder, stem, study.SPACE, {"L": series}, rng)
            events = simulate.make_events().assign(trial_type=condition)
            simulate.write_table(Path(f"{folder / stem}_events.tsv"), events)
    for sidecar in list(folder.rglob("task-motor_bold.json")):
        sidecar.rename(sidecar.with_name("bold.json"))
    path = stats_model(tmp_path / "m.json", STEPS, X, DIFFERENCE, later_node("Dataset", "all"))
    options = ("--model", path, "--task-label", "one", "two", *study.QUICK)
    succeed(folder, out, "participant", *options)
    succeed(folder, out, "group", "--group-model", "joint", *options)
    for pattern in ("sub-01_task-one+two_*-d_stat-effect", "one+two_*-d_stat-effect_desc-joint"):
        assert study.values(out, pattern)[0, study.TOP] == pytest.approx(3, abs=0.5)
