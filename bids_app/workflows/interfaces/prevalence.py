"""The step that counts the participants who are active at each location."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from bids_app.derivatives.outputs import save_outputs
from bids_app.derivatives.record import ParticipantRecord
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.contrasts import on_common_scale
from bids_app.errors import SurfbayesError
from bids_app.glm.contrasts import Contrast
from bids_app.group.models import fit_group_model
from bids_app.group.prevalence import Prevalence
from bids_app.group.study import Participant, common_peaks, gather_study
from bids_app.inference.estimate import Estimate, Outputs
from bids_app.inference.participant import participant_estimates
from bids_app.settings import ModelSettings
from bids_app.spatial.model import SpatialFit
from bids_app.workflows.interfaces.base import Step, files_port
from bids_app.workflows.interfaces.group import MembersInputSpec, members_of
from bids_app.workflows.interfaces.maps import EstimatesInputSpec, EstimatesOutputSpec


class _CountActiveInputSpec(MembersInputSpec, EstimatesInputSpec):
    record_files = files_port("the record of each fit")
    settings = traits.Instance(ModelSettings, mandatory=True)
    peaks = traits.Dict(
        mandatory=True, desc="the group's scale of the regressors, for the sidecars"
    )


class CountActive(Step):
    """Prevalence. Every participant is judged under the group's settings, whatever their own.

    ``contrasts`` are as they were typed, and are brought to each participant's own scale.
    """

    title = "prevalence"
    input_spec = _CountActiveInputSpec
    output_spec = EstimatesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        given = self.inputs
        name, paths = read_geometry(given.structure_file).structure.name, iter(given.record_files)
        counts = {contrast.name: Prevalence() for contrast in given.contrasts}
        for member in members_of(given):
            results = [read_result(Path(next(paths))) for _ in member.sessions]
            for contrast, active in self._active_maps(member, results, name):
                counts[contrast.name].add(member.name, active)
        outputs = []
        for contrast in given.contrasts:
            if counted := counts[contrast.name].participants:
                left_out = [name for name in given.participants if name not in counted]
                summary = {"Participants": counted, "LeftOut": left_out}
                maps = {"prevalence": counts[contrast.name].shares}
                used = on_common_scale(contrast, given.peaks)
                outputs.append(Outputs(used, "prevalence", None, maps, summary))
        save_outputs(folder / "maps.npz", name, "", outputs)
        return {"maps_file": folder / "maps.npz"}

    def _active_maps(
        self,
        member: Participant[SpatialFit],
        results: Sequence[Result[ParticipantRecord]],
        name: str,
    ) -> Iterator[tuple[Contrast, np.ndarray]]:
        """The participant's own maps where they answer the question, and else new ones."""
        lacking, peaks = [], common_peaks(result.record.regressor_peaks for result in results)
        for typed in self.inputs.contrasts:
            if all(set(typed.fields) <= set(result.record.fields) for result in results):
                contrast = on_common_scale(typed, peaks)
                maps = self._written(results[0], contrast, name) if len(results) == 1 else None
                if maps is None:
                    lacking.append(contrast)
                else:
                    yield contrast, maps
        if lacking:
            own = results[0].record.for_group.structures[name]
            structure = read_geometry(results[0].file(own.surface)).structure
            for estimate in _estimates(member, lacking, self.inputs.settings):
                maps = estimate.maps(self.inputs.activation, self.inputs.structures)[0]["active"]
                yield estimate.contrast, structure.to_output(maps, nearest=True)

    def _written(
        self, result: Result[ParticipantRecord], contrast: Contrast, name: str
    ) -> np.ndarray | None:
        given, record = self.inputs, result.record
        if (record.settings.model, record.settings.activation) != (
            given.settings,
            given.activation,
        ):
            return None
        same_family = len(record.structures) == given.structures or given.activation.fwer == 1
        if record.common or not same_family:
            return None
        asked = "bayesian", "", contrast.test, contrast.rows
        for maps in result.maps:
            rows = tuple(maps.weights_used) or maps.definition.rows
            if (maps.method, maps.run, maps.definition.test, rows) == asked:
                with suppress(SurfbayesError, KeyError):
                    return result.read(maps, "active", name)
        return None


def _estimates(
    member: Participant[SpatialFit], contrasts: Sequence[Contrast], settings: ModelSettings
) -> Iterator[Estimate]:
    first, *others = member.sessions
    if others:  # the joint model of one participant gives the sessions' difference or mean
        return fit_group_model(gather_study([member]), "joint", contrasts, None, None, settings)
    return participant_estimates(member.load(first).under(settings), contrasts)
