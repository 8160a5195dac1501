"""One structure's maps and tables, on their way to the step that writes those of all."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from bids_app.formats import bundles
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.glm.contrasts import Contrast
from bids_app.inference.estimate import Outputs


def save_outputs(path: Path, structure: str, run: str, outputs: Iterable[Outputs]) -> None:
    values: dict[str, Any] = {"structure": structure, "run": run, "sets": []}
    for number, own in enumerate(outputs):
        values |= {f"{number}_{statistic}": maps for statistic, maps in own.maps.items()}
        values["sets"].append(
            {
                "contrast": asdict(own.contrast),
                "method": own.method,
                "term": own.term,
                "maps": {statistic: f"{number}_{statistic}" for statistic in own.maps},
                "summary": own.summary,
                "tables": {kind: table.to_dict("list") for kind, table in own.tables.items()},
            }
        )
    write_arrays(path, bundles.pack(values))


def load_outputs(
    paths: Sequence[Path], only: Collection[str] | None = None
) -> Iterator[tuple[str, dict[str, Outputs]]]:
    """For each contrast and method in turn, the run and the outputs of every structure.

    With ``only``, the other structures are passed over.
    """
    found: dict[tuple[str, ...], dict[str, tuple[Path, dict[str, Any]]]] = {}
    for path in paths:
        header = bundles.unpack(read_arrays(path, [bundles.RECORD]))
        if only is not None and header["structure"] not in only:
            continue
        for entry in header["sets"]:
            key = header["run"], entry["contrast"]["name"], entry["method"], entry["term"]
            found.setdefault(key, {})[header["structure"]] = path, entry
    for (run, *_), structures in found.items():
        yield run, {name: _outputs(path, entry) for name, (path, entry) in structures.items()}


def _outputs(path: Path, entry: dict[str, Any]) -> Outputs:
    arrays = read_arrays(path, entry["maps"].values())
    return Outputs(
        contrast=Contrast(**entry["contrast"] | {"rows": tuple(entry["contrast"]["rows"])}),
        method=entry["method"],
        term=entry["term"],
        maps={statistic: arrays[key] for statistic, key in entry["maps"].items()},
        summary=entry["summary"],
        tables={kind: pd.DataFrame(columns) for kind, columns in entry["tables"].items()},
    )
