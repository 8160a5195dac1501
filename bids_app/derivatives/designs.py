"""An analysis's settled design, stored as plain arrays, and what is published of it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.fingerprint import check_fingerprint
from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import Checks, ParticipantRecord, from_plain, to_plain
from bids_app.derivatives.tables import inert
from bids_app.design.records import RunDesign
from bids_app.design.settle import SettledDesign
from bids_app.formats import bundles
from bids_app.formats.arrays import read_arrays, write_arrays

_TIMING = ["onset", "duration", "amplitude"]


def save_design(path: Path, design: SettledDesign, fingerprint: str) -> None:
    """``fingerprint`` is that of all that the design was settled from."""
    checks = Checks(
        fingerprint, design.unsteady, design.timing, design.warnings, design.wild, design.denoising
    )
    values: dict[str, Any] = {"checks": to_plain(checks), "peaks": design.peaks, "runs": []}
    values["quiet"] = design.quiet
    for number, run in enumerate(design.runs):
        arrays = {
            "fields": run.fields.to_numpy(float),
            "nuisance": run.nuisance.to_numpy(float),
            "keep": run.keep,
            "times": run.times,
            "events": run.events[_TIMING].to_numpy(float),
        }
        values |= {f"run{number}_{name}": array for name, array in arrays.items()}
        values["runs"].append(
            {
                "fields": list(run.fields),
                "nuisance": list(run.nuisance),
                "conditions": list(run.events["condition"]),
                "tr": run.tr,
                "shift": run.shift,
                "unsampled": run.unsampled,
            }
        )
    write_arrays(path, bundles.pack(values))


def load_design(path: Path) -> SettledDesign:
    """The design as it was fitted. Its runs have their events, but no motion or responses."""
    values, runs = bundles.unpack(read_arrays(path)), []
    for number, facts in enumerate(values["runs"]):
        events = pd.DataFrame(values[f"run{number}_events"], columns=_TIMING)
        run = RunDesign(
            fields=pd.DataFrame(values[f"run{number}_fields"], columns=facts["fields"]),
            nuisance=pd.DataFrame(values[f"run{number}_nuisance"], columns=facts["nuisance"]),
            keep=values[f"run{number}_keep"],
            times=values[f"run{number}_times"],
            tr=facts["tr"],
            events=events.assign(condition=facts["conditions"]),
            shift=facts["shift"],
            unsampled=tuple(facts["unsampled"]),
        )
        runs.append(run)
    checks = from_plain(values["checks"], Checks)
    return SettledDesign(
        tuple(runs),
        values["peaks"],
        checks.unsteady,
        checks.wild,
        checks.timing,
        checks.warnings,
        checks.denoising,
        values["quiet"],
    )


def read_checks(path: Path) -> Checks:
    """What the series showed, from a stored design."""
    return from_plain(bundles.unpack(read_arrays(path, [bundles.RECORD]))["checks"], Checks)


def add_design(files: Publication, record: ParticipantRecord, path: Path, expected: str) -> None:
    """Publish a stored design with its tables and checks, and bring the record into line with it.

    ``expected`` is the fingerprint that it must have.
    """
    design, checks = load_design(path), read_checks(path)
    check_fingerprint(path, checks.fingerprint, expected)
    files.add_file(str(record.design), path)
    files.add_json(record.names.file("checks.json"), to_plain(checks))
    record.timing, record.denoising = design.timing, design.denoising
    record.regressors["NoiseComponents"] = design.denoising.components if design.denoising else 0
    record.regressors["HRFShift"] = design.shift
    for number, (entry, run) in enumerate(zip(record.runs, design.runs, strict=True)):
        entry.unsteady, entry.wild = design.unsteady[number], design.wild[number]
        entry.censored, entry.nuisance = np.flatnonzero(~run.keep).tolist(), list(run.nuisance)
        record.regressors["Runs"][number]["VolumesUsed"] = int(run.keep.sum())
        table = pd.concat([run.fields, run.nuisance], axis=1)
        header = [inert(name) for name in table.columns]
        text = table.to_csv(sep="\t", index=False, float_format="%.8g", header=header)
        files.add(entry.design, text.encode())
