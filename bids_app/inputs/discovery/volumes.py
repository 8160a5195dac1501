"""The volumes that a subcortex can be taken from: an analysis's own, or those beside its GIFTI."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_app.inputs.analysis import Run, RunVolume
from bids_app.inputs.discovery.forms import KINDS, Form, RunKey, run_key
from bids_app.inputs.discovery.selection import Selection


def with_volumes(
    runs: Sequence[Run], chosen: Form, forms: Sequence[Form], selection: Selection
) -> tuple[Run, ...]:
    """The runs, each with its volumes. Standard spaces come first, since groups need those."""
    if chosen.kind == "cifti":
        return tuple(runs)
    offered: dict[RunKey, list[RunVolume]] = {}
    for form in [chosen] if chosen.kind == "volume" else sorted(forms, key=_is_own_space):
        space = form.space or ""
        is_known = space == "T1w" or space.startswith("MNI152")
        if form.kind == "volume" and form.dataset == chosen.dataset and is_known:
            segmentation = _segmentation(form, selection)
            for key, (file, *versions) in form.runs.items():
                if file.fetched and not versions:
                    own = RunVolume(file.path, space, form.resolution, segmentation)
                    offered.setdefault(key, []).append(own)
    by_path = {file.path: tuple(offered.get(run_key(file), ())) for file in chosen.files}
    return tuple(replace(run, as_volumes=by_path[min(run.series.values())]) for run in runs)


def _is_own_space(form: Form) -> bool:
    return form.space == "T1w"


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
