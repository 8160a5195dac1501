"""Finding what there is to analyse, in a BIDS dataset or an HCP tree."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from bids_app.errors import MissingInputError, NothingSelectedError, SurfbayesError
from bids_app.formats.tables import first_few
from bids_app.inputs.analysis import Analysis, Candidate, Inputs, NoEventsError
from bids_app.inputs.discovery.fmriprep import BidsTree
from bids_app.inputs.discovery.hcp import HcpTree, is_hcp
from bids_app.inputs.discovery.selection import Query, Selection, make_selection
from bids_app.inputs.discovery.tasks import join_tasks
from bids_app.settings import DataSettings

_LABELS_SHOWN = 10

_Failure = tuple[str, SurfbayesError]


def find_analyses(
    bids_dir: Path, data: DataSettings, model_input: Query | None = None, joins_tasks: bool = False
) -> Inputs:
    """Each participant's tasks and sessions. Only the participants asked for have files read.

    With ``data.pool_sessions``, a participant's sessions of one task are one analysis. With
    ``joins_tasks``, so are their tasks.

    ``model_input`` is the Input of a Stats Model, which selects as the filters do.
    What concerns everybody is raised. A participant's own trouble is returned among the failures.
    """
    root = Path(bids_dir).resolve()
    if not root.is_dir():
        raise MissingInputError(f"{bids_dir} is not a folder. Give the top folder of the dataset.")
    selection = make_selection(data, model_input)
    hcp = data.input_type == "hcp" or (data.input_type == "auto" and is_hcp(root))
    has_model = model_input is not None
    tree = HcpTree(root, data, selection) if hcp else BidsTree(root, data, selection, has_model)
    known = tree.participants()
    if not known:
        raise MissingInputError(tree.nothing_found(known))

    candidates: list[Candidate] = []
    failures: list[_Failure] = []
    idle: list[str] = []
    everybody = set(known)
    for label in dict.fromkeys(data.participants or filter(selection.takes_participant, known)):
        try:
            if label not in everybody:
                raise NothingSelectedError(_no_participant(label, known, root))
            own = tree.candidates(label)
            candidates += own
            if not own and data.participants:
                raise MissingInputError(
                    f"sub-{label} cannot be fitted. {tree.nothing_found([label])}"
                )
            if not any(candidate.build for candidate in own):
                idle.append(label)
        except SurfbayesError as error:
            failures.append((f"sub-{label}", error))

    if not any(candidate.build for candidate in candidates):
        if failures and not candidates:
            raise failures[0][1]
        if candidates or not idle:
            raise NothingSelectedError(_nothing_selected(candidates, known))
        raise MissingInputError(tree.nothing_found(known))
    analyses, failed, notes = _build(candidates, tree.selection)
    if joins_tasks:
        analyses, failed = join_tasks(analyses, failed, tree.tasks_to_join(), data.pool_sessions)
    warnings = _unmatched(tree.selection, candidates)
    if idle:
        names = ", ".join(f"sub-{label}" for label in idle)
        cause = tree.passed_over(idle) or ""
        warnings.append(
            f"No preprocessed series was found or selected for {names}. {cause}".strip()
        )
    return Inputs(tuple(analyses), (*failures, *failed), tuple(notes), tuple(warnings), root)


def _build(
    candidates: Sequence[Candidate], selection: Selection
) -> tuple[list[Analysis], list[_Failure], list[str]]:
    analyses, errors = [], []
    for candidate in candidates:
        try:
            if candidate.build:
                analyses.append(candidate.build())
        except SurfbayesError as error:
            errors.append((candidate, error))
    # A task that nobody has events for is rest, or the like, unless it is all that there is.
    with_events = {analysis.task for analysis in analyses}
    with_events |= {
        candidate.task for candidate, error in errors if not isinstance(error, NoEventsError)
    }
    skipped = {candidate.task for candidate, _ in errors} - with_events - selection.asked("task")
    skipped = skipped if with_events else set()
    failures = [
        (candidate.name, error) for candidate, error in errors if candidate.task not in skipped
    ]
    return (
        analyses,
        failures,
        [f"Task {task} has no events and is skipped." for task in sorted(skipped)],
    )


def _no_participant(label: str, known: Sequence[str], root: Path) -> str:
    near = get_close_matches(label, known, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    labels = first_few(known, _LABELS_SHOWN)
    return f"There is no participant {label!r} in {root}. {guess}The labels are: {labels}."


def _labels(candidates: Sequence[Candidate]) -> dict[str, set[str]]:
    return {
        "task": {candidate.task for candidate in candidates},
        "ses": {session for candidate in candidates for session in candidate.sessions},
        "run": {run for candidate in candidates for run in candidate.runs},
    }


def _nothing_selected(candidates: Sequence[Candidate], participants: Sequence[str]) -> str:
    labels = {"sub": set(participants)} | _labels(candidates)
    held = "; ".join(
        f"{key} {first_few(sorted(own), _LABELS_SHOWN)}" for key, own in labels.items() if own
    )
    return (
        "The labels, the filter file or the model's Input select no series. "
        f"The dataset has: {held}."
    )


def _unmatched(selection: Selection, candidates: Sequence[Candidate]) -> list[str]:
    return [
        f"{key}-{label} was asked for, but no series has that label."
        for key, found in _labels(candidates).items()
        for label in sorted(selection.asked(key) - found)
    ]
