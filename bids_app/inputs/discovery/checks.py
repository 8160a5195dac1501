"""Series that look usable but are not, and files that look like series but are not read."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from bids_app.errors import DataError, SurfbayesError
from bids_app.formats.images import read_header
from bids_app.formats.tables import read_table
from bids_app.inputs.discovery.forms import KINDS, Form, run_key
from bids_app.inputs.discovery.layout import BidsFile, Dataset, parse_name

_OLDEST, _NEWEST = (20, 2), (25, 2)
_WRONG_CIFTI = ((20, 0, 0), (20, 0, 1), (20, 0, 2))
_MISPLACED = (
    "which can misplace series in a standard space, and so the subcortex of a CIFTI. Check them "
    "against the template, or run fMRIPrep 20.2.2 or later."
)
_EXTRAPOLATED = (
    "which copies the voxels at the edge of the scan into the space beyond it. Whatever was not "
    "scanned, such as the lower cerebellum, then has plausible series and can seem active. Check "
    "that the scan covers the brain, or run fMRIPrep 25.2 or later."
)
# The first and the last version with each fault.
_FAULTS = (
    ((20, 1, 0), (20, 1, 3), _MISPLACED),
    ((20, 2, 0), (20, 2, 1), _MISPLACED),
    ((25, 1, 0), (25, 1, 4), _EXTRAPOLATED),
)
_FEWEST_VOLUMES = 30
_IMAGES = (".nii", ".nii.gz", ".gii", ".mgh", ".mgz", ".BRIK", ".BRIK.gz")
_NOT_SERIES = ("mask", "boldref", "sbref", "dseg", "stat-", "xfm", "T2starmap", ".dscalar.")
_PATTERN = "sub-<label>_task-<label>_space-<label>[_desc-preproc]_bold"


def is_aborted(volumes: int, longest: int) -> bool:
    """Whether a run is a false start: too short for a noise model, beside a much longer one."""
    return volumes < min(_FEWEST_VOLUMES, longest / 2)


def aborted_warning(name: str, volumes: int, longest: int) -> str:
    return f"{name} is left out as aborted: it has {volumes} volumes, and another run {longest}."


def version_warnings(form: Form) -> list[str]:
    """Warn of an fMRIPrep whose series are wrong, or whose conventions are not known."""
    version = form.dataset.fmriprep_version
    if not version:
        return []
    made = f"{form.dataset.root} was made by fMRIPrep {'.'.join(map(str, version))}"
    warnings = [f"{made}, {fault}" for first, last, fault in _FAULTS if first <= version <= last]
    if version in _WRONG_CIFTI and form.kind == "cifti":
        warnings.append(
            f"{made}, which resampled CIFTI series wrongly (fixed in 20.0.3). Run a newer "
            "fMRIPrep, or choose other series with --space."
        )
    elif not _OLDEST <= version[:2] <= _NEWEST:
        known = " to ".join(".".join(map(str, end)) for end in (_OLDEST, _NEWEST))
        warnings.append(
            f"{made}, and surfbayes knows the outputs of {known}. Check the timing and the "
            "surfaces in the report."
        )
    return warnings


def _length(file: BidsFile) -> int | None:
    """The volumes of a series, or the rows of a confounds table, if it can be read."""
    with suppress(SurfbayesError):
        if file.extension == ".tsv":
            return len(read_table(file.path))
        return read_header(file.path).volumes
    return None


def check_not_cut(
    form: Form, file: BidsFile, volumes: int, events: Path, datasets: Iterable[Dataset]
) -> None:
    """Refuse a series that is shorter than the run that its onsets were timed for."""
    is_preprocessed = file.get("desc") in (None, "preproc")
    if is_preprocessed and form.dataset.fmriprep_version is not None:
        return  # fMRIPrep flags volumes, and never cuts them
    # Events that lie with the cut series are taken to have been timed for them.
    has_own_events = events.is_relative_to(form.dataset.root / f"sub-{file.get('sub')}")
    for dataset in [form.dataset] if has_own_events else datasets:
        originals = [
            other
            for other in dataset.files(file.entities["sub"])
            if other.path != file.path
            and (other.get("task"), run_key(other)) == (file.get("task"), run_key(file))
            and _is_original(other)
        ]
        for other in sorted(originals, key=lambda other: other.extension == ".tsv")[:1]:
            if (length := _length(other)) and length > volumes:
                raise DataError(
                    f"{file.path} has {volumes} volumes, but {other.path} has {length}. With "
                    f"volumes cut, the onsets in {events} no longer fit. Use the whole series, and "
                    "leave volumes out with --dummy-scans and --fd-threshold."
                )


def _is_original(file: BidsFile) -> bool:
    if file.extension == ".tsv":
        return file.get("desc") == "confounds" and file.fetched
    is_bold = file.suffix == "bold" and file.extension in KINDS
    return is_bold and file.get("desc") in (None, "preproc") and file.fetched


def denoised_warnings(form: Form) -> list[str]:
    return [
        f"The series are desc-{desc}. If they were filtered, smoothed or had confounds removed, "
        "the design was not treated alike, and effects may come out too small."
        for desc in sorted({file.get("desc") or "preproc" for file in form.files} - {"preproc"})
    ]


def _why_not_read(path: Path, dataset: Dataset) -> str | None:
    file = parse_name(path)
    is_volume = "".join(path.suffixes) in (".nii", ".nii.gz")
    if is_volume and dataset.is_raw and "_desc-" not in path.name and "_space-" not in path.name:
        return None
    if not path.name.endswith(tuple(KINDS)) or (file and file.extension not in KINDS):
        return f"only {', '.join(KINDS)} files are read. Give a dense series in one of those"
    if file is None or file.suffix != "bold" or not (file.get("sub") and file.get("task")):
        return (
            f"its name is not of the form {_PATTERN}. If it is a preprocessed series with all its "
            "volumes, link it under such a name"
        )
    if (desc := file.get("desc")) not in (None, "preproc"):
        return (
            f"desc-{desc} may be denoised, smoothed or cut. To fit it all the same, give "
            f'--bids-filter-file with {{"bold": {{"desc": "{desc}"}}}}'
        )
    if file.get("part") not in (None, "mag"):
        return "it is not a magnitude image. Preprocess the magnitude"
    if path not in dataset.paths(file.entities["sub"]):
        return "it is not in sub-<label>/[ses-<label>/]func. Move or link it there"
    return None


def passed_over(datasets: Sequence[Dataset], participants: Sequence[str]) -> str | None:
    """A sentence on the first file that may be a series but is not read: why, and what to do."""
    for dataset in datasets:
        for participant in participants:
            for path in sorted((dataset.root / f"sub-{participant}").rglob("*")):
                name = path.name
                is_image = name.endswith(_IMAGES) and not name.startswith(".")
                is_functional = any(word in name for word in ("bold", "task-", "tseries"))
                is_series = is_functional and not any(word in name for word in _NOT_SERIES)
                if is_image and is_series and (reason := _why_not_read(path, dataset)):
                    return f"{path} was passed over: {reason}."
    return None
