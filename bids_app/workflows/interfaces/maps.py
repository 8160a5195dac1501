"""The step from a stored fit to a structure's maps and tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nipype.interfaces.base import isdefined, traits

from bids_app.derivatives.fingerprint import check_fingerprint
from bids_app.derivatives.fits import load_stored, stored_record
from bids_app.derivatives.outputs import save_outputs
from bids_app.derivatives.surfaces import read_geometry
from bids_app.formats.labels import label_table_path
from bids_app.glm.contrasts import Contrast
from bids_app.inference.estimate import Estimate
from bids_app.inference.masks import SearchMask
from bids_app.inference.participant import participant_estimates
from bids_app.inputs.structures.atlases import load_atlas
from bids_app.settings import ActivationSettings
from bids_app.workflows.interfaces.base import Step, StepInputSpec, StepOutputSpec, file_port


class EstimatesInputSpec(StepInputSpec):
    structure_file = file_port("the structure, and the locations that its maps are written on")
    contrasts = traits.List(traits.Instance(Contrast), mandatory=True)
    activation = traits.Instance(ActivationSettings, mandatory=True)
    structures = traits.Int(1, usedefault=True, desc="how many the family-wise error is held over")
    mask = traits.Instance(SearchMask, desc="where to look for activation; by default everywhere")
    atlas_file = file_port("the parcels that name the regions", mandatory=False)
    atlas_names_file = file_port("the table of their names, beside a NIfTI atlas", mandatory=False)


def atlas_port(files: Mapping[str, Path], structure: str) -> dict[str, Any]:
    if structure not in files:
        return {}
    ports = {"atlas_file": files[structure], "atlas_names_file": label_table_path(files[structure])}
    return {name: str(path) for name, path in ports.items() if path.exists()}


class EstimatesOutputSpec(StepOutputSpec):
    maps_file = file_port("the structure's maps and tables, for the step that writes them")


def save_estimates(
    estimates: Iterable[Estimate], given: EstimatesInputSpec, folder: Path, run: str = ""
) -> dict[str, Any]:
    geometry = read_geometry(given.structure_file)
    structure, mask = geometry.structure, given.mask or None
    atlas = load_atlas(Path(given.atlas_file), geometry) if isdefined(given.atlas_file) else None
    structures = mask.structures if mask else given.structures
    inside = mask.locations[structure.name] if mask else None
    asked = structure, given.activation, structures, atlas, inside
    # A loop's variable would keep one contrast's draws alive while the next are made.
    outputs = list(map(lambda estimate: estimate.outputs(*asked), estimates))  # noqa: C417
    if mask:
        mask.warn_if_without_data(structure.name, [own.maps for own in outputs])
    save_outputs(folder / "maps.npz", structure.name, run, outputs)
    return {"maps_file": folder / "maps.npz"}


class _MapsInputSpec(EstimatesInputSpec):
    fit_file = file_port("a stored fit")
    method = traits.Enum("bayesian", "classical", usedefault=True, desc="the kind of that fit")
    fit_fingerprint = traits.Str(mandatory=True, desc="the one that the fit must have")
    run = traits.Str(usedefault=True, desc="the label in the maps' names; none for all the runs")


class Maps(Step):
    """Estimate each contrast from one fit, and decide what is active."""

    input_spec = _MapsInputSpec
    output_spec = EstimatesOutputSpec

    @property
    def title(self) -> str:  # type: ignore[override]
        return "classical maps" if self.inputs.method == "classical" else "maps"

    def compute(self, folder: Path) -> dict[str, Any]:
        given, path = self.inputs, Path(self.inputs.fit_file)
        fit = load_stored(path, given.method)
        check_fingerprint(
            path, stored_record(path, given.method).fingerprint, given.fit_fingerprint
        )
        return save_estimates(participant_estimates(fit, given.contrasts), given, folder, given.run)
