"""The forms in which a pipeline offers the same runs, and the order of choice among them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from bids_app.errors import DataError, NothingSelectedError, UsageError
from bids_app.inputs.analysis import SurfaceFile
from bids_app.inputs.anatomy.own_surfaces import Anatomy
from bids_app.inputs.anatomy.templates import Template
from bids_app.inputs.discovery.layout import BidsFile, Dataset, plain_value
from bids_app.inputs.discovery.selection import Selection

KINDS = {".dtseries.nii": "cifti", ".func.gii": "gifti", ".nii.gz": "volume", ".nii": "volume"}
# The entities that mark separate acquisitions. Any other marks a version of the same data.
ACQUISITION = ("acq", "ce", "dir", "run", "chunk")

_ORDER = (
    "cifti fsLR 91k",
    "cifti fsLR 170k",
    "cifti ",
    "gifti fsLR 32k",
    "gifti fsLR",
    "gifti fsaverage6",
    "gifti fsaverage 41k",
    "gifti fsaverage5",
    "gifti fsaverage 10k",
    "gifti fsaverage",
    "gifti fsnative",
    "volume T1w",
    "volume MNI152NLin6Asym",  # the space of the S1200 surfaces that it is sampled between
    "volume MNI152NLin2009cAsym",
    "volume MNI152",
    "",
)
_SAME_MESH = {
    "fsLR": "fsLR 32k",
    "fsaverage 10k": "fsaverage5",
    "fsaverage 41k": "fsaverage6",
    "fsaverage 164k": "fsaverage",
}
_KIND_NAMES = {"cifti": "CIFTI", "gifti": "GIFTI", "volume": "volume"}

RunKey = tuple[tuple[int, str], ...]


def run_key(file: BidsFile) -> RunKey:
    """Equal for files of one run, and such that run 2 comes before run 10."""
    values = (file.get(key) or "" for key in ("ses", *ACQUISITION))
    return tuple((len(value) if value.isdigit() else 0, value) for value in values)


def is_series(file: BidsFile, selection: Selection) -> bool:
    """Whether it is a preprocessed series: not raw, not denoised or smoothed, not phase."""
    if file.suffix != "bold" or file.extension not in KINDS or not file.get("task"):
        return False
    if KINDS[file.extension] == "volume" and not (file.get("space") or file.get("desc")):
        return False
    wanted = file.get("desc") in (None, "preproc", *selection.asked("desc"))
    return wanted and file.get("part") in (None, "mag") and bool(file.get("sub"))


@dataclass(frozen=True)
class Form:
    """One dataset's version of a task's runs."""

    dataset: Dataset
    kind: str
    space: str | None
    density: str | None
    resolution: str | None
    files: list[BidsFile] = field(default_factory=list, compare=False)

    def __str__(self) -> str:
        details = (
            self.density and f"den-{self.density}",
            self.resolution and f"res-{self.resolution}",
        )
        space = ":".join(filter(None, (self.space or "the scanner's space", *details)))
        return f"{_KIND_NAMES[self.kind]} in {space}"

    @property
    def runs(self) -> dict[RunKey, list[BidsFile]]:
        runs: dict[RunKey, list[BidsFile]] = {}
        for file in sorted(self.files, key=run_key):
            runs.setdefault(run_key(file), []).append(file)
        return runs

    @property
    def fetched_runs(self) -> int:
        return sum(all(file.fetched for file in files) for files in self.runs.values())

    @property
    def place(self) -> int:
        """In the order of choice; lower is better."""
        name = f"{self.kind} {self.space} {self.density}"
        return next(i for i, start in enumerate(_ORDER) if name.startswith(start))

    @property
    def mesh(self) -> str | None:
        """The standard mesh that it is fitted on for the group level; None if it has none."""
        if self.kind == "volume" or self.space == "fsnative":
            is_aligned = str(self.space).startswith(("MNI152", "T1w", "fsnative"))
            return "fsLR 32k" if is_aligned else None
        density = {"91k": "32k", "170k": "59k"}.get(self.density or "", self.density)
        name = " ".join(filter(None, (self.space, density)))
        return _SAME_MESH.get(name, name) or None

    def is_in(self, space: str) -> bool:
        """Whether it fits --space, written as for fMRIPrep: fsLR, or fsLR:den-170k."""
        name, *details = re.split("[:_]", space.removeprefix("space-"))
        own = {"den": self.density, "res": self.resolution}
        for key, _, value in (detail.partition("-") for detail in details):
            if key not in own:
                raise UsageError(
                    f"--space takes a name such as fsLR:den-91k or T1w; got {space!r}."
                )
            if own[key] != plain_value(key, value):
                return False
        return name.casefold() == (self.space or "").casefold()

    def obstacle(self, surfaces: Sequence[SurfaceFile]) -> str | None:
        """Why it cannot be brought to the surface, if it cannot."""
        kinds = {surface.kind for surface in surfaces}
        native = {surface.kind for surface in surfaces if surface.space is None}
        if self.space == "fsnative" and self.kind == "gifti":
            has_mesh = "midthickness" in native or {"white", "pial"} <= native
            return None if has_mesh else "needs the participant's midthickness surface"
        if self.kind != "volume":
            return None if self.space else "does not name its space"
        if self.space == "T1w":
            has_ribbon = {"white", "pial"} <= kinds
            return None if has_ribbon else "needs the participant's white and pial surfaces"
        return None if str(self.space).startswith("MNI152") else "is not aligned with any surface"

    def lacks_template(self, surfaces: Sequence[SurfaceFile]) -> bool:
        """Whether its mesh must come from a template that cannot be had."""
        density = self.density or ("164k" if self.space == "fsaverage" else None)
        template = Template.of(self.space or "", density, self.files[0].get("hemi") or "L")
        if self.kind == "volume" or not template.n_vertices:
            return False
        own = Anatomy(surfaces, template.hemi, self)
        is_own = own.path("midthickness", template) or own.path("white", template)
        return not (is_own or template.has_midthickness())


def form_of(dataset: Dataset, file: BidsFile) -> Form:
    return Form(dataset, KINDS[file.extension], file.get("space"), file.get("den"), file.get("res"))


def gather_forms(series: Sequence[tuple[Dataset, BidsFile]]) -> list[Form]:
    """The forms of one analysis, the best first. Ties keep the datasets' order."""
    forms: dict[Form, Form] = {}
    for dataset, file in series:
        form = form_of(dataset, file)
        forms.setdefault(form, form).files.append(file)
    return sorted(forms, key=lambda form: (-form.fetched_runs, form.place, form.resolution != "2"))


def in_space(forms: list[Form], space: str | None) -> list[Form]:
    chosen = [form for form in forms if space is None or form.is_in(space)]
    if not chosen:
        raise NothingSelectedError(
            f"No series is in --space {space}. There is: {list_forms(forms)}."
        )
    return chosen


def list_forms(forms: Sequence[Form]) -> str:
    return "; ".join(dict.fromkeys(map(str, forms)))


def one_version(files: Sequence[BidsFile]) -> BidsFile:
    """The only file of a run and hemisphere. Two versions would count the same data twice."""
    if len(files) > 1:
        raise DataError(
            f"{files[0].path} and {files[1].path} are versions of one run. Choose one with "
            '--bids-filter-file, such as {"bold": {"reconstruction": "norm"}}, or remove one.'
        )
    return files[0]
