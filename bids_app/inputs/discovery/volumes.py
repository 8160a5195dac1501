"""The volumes that a subcortex can be taken from: an analysis's own, or those beside its GIFTI."""

from collections.abc import Sequence
from pathlib import Path

from bids_app.inputs.analysis import Run, VolumeSeries
from bids_app.inputs.discovery.forms import KINDS, Form, run_key
from bids_app.inputs.discovery.layout import BidsFile
from bids_app.inputs.discovery.selection import Selection


def offered_volumes(
    chosen: Form, forms: Sequence[Form], runs: Sequence[Run], selection: Selection
) -> tuple[VolumeSeries, ...]:
    """The best first: those with most runs, and then in a standard space, which groups need."""
    if chosen.kind == "cifti":
        return ()
    keys = {file.path: run_key(file) for file in chosen.files}
    wanted = [keys[next(iter(run.series.values()))] for run in runs]
    offers = []
    for form in [chosen] if chosen.kind == "volume" else forms:
        space = form.space or ""
        is_known = space == "T1w" or space.startswith("MNI152")
        if form.kind == "volume" and form.dataset == chosen.dataset and is_known:
            by_run = form.runs
            paths = tuple(_only(by_run.get(key, [])) for key in wanted)
            if any(paths):
                offers.append(VolumeSeries(space, paths, _segmentation(form, selection)))
    return tuple(sorted(offers, key=lambda offer: (offer.paths.count(None), offer.space == "T1w")))


def _only(files: Sequence[BidsFile]) -> Path | None:
    return files[0].path if len(files) == 1 and files[0].fetched else None


def _segmentation(form: Form, selection: Selection) -> Path | None:
    """FreeSurfer's, in the form's space: the session's own, the participant's, or the only one."""
    first = form.files[0]
    found = [
        file
        for file in form.dataset.files(first.entities["sub"])
        if (file.suffix, file.get("desc"), KINDS.get(file.extension)) == ("dseg", "aseg", "volume")
        and (file.get("space") or "T1w") == form.space
        and file.get("task") in (None, first.get("task"))
        and file.fetched
        and (file.get("task") or selection.takes_anatomy(file.entities))
    ]
    # The anatomy's is finer than those that fMRIPrep resampled to each run.
    found = [file for file in found if not file.get("task")] or found
    sessions = {file.get("ses") for file in form.files}
    for own in (
        [file for file in found if {file.get("ses")} == sessions],
        [file for file in found if file.get("ses") is None],
        found if len({file.get("ses") for file in found}) == 1 else [],
    ):
        # Two in anat are of two anatomies, and only the user knows which the volumes lie in.
        if len(own) == 1 or (own and (own[0].get("task") or form.space != "T1w")):
            return min(file.path for file in own)
    return None
