import numpy as np

from bids_app.derivatives.group.studies import load_study, save_study
from bids_app.group.joint import pooled_hyperparameters
from tests.small_fits import small_fit, study_of


def test_a_kept_study_is_the_one_that_was_gathered(tmp_path):
    study = study_of([small_fit(0), small_fit(1), small_fit(0)])
    save_study(tmp_path / "study.npz", study)
    kept = load_study(tmp_path / "study.npz", study.participants)
    for name in vars(study).keys() - {"structure", "summaries"}:
        np.testing.assert_equal(getattr(kept, name), getattr(study, name))
    np.testing.assert_array_equal(kept.structure.points, study.structure.points)
    np.testing.assert_equal(*(vars(pooled_hyperparameters(own)) for own in (kept, study)))
    assert [fit.streams for (fit,) in kept.summaries] == [fit.streams for (fit,) in study.summaries]
