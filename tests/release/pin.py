"""Pin the release that is checked out: python -m tests.release.pin

That writes tests/data/release-VERSION, once. It refuses to replace a pin.
"""

import io
import json
import lzma
import tempfile
import zipfile
from pathlib import Path

import bids_app
from bids_app.version import __version__
from tests.commands import succeed
from tests.release import describe
from tests.release.study import OPTIONS, python_objects, write_brains, write_inputs


def run_both_levels(bids, out, options):
    for level in ("participant", "group"):
        succeed(bids, out, level, *options, reports=True)
    return out


def interface(out):
    """Many files have the same keys, so ``outputs`` gives each a place in ``contents``."""
    outputs, objects = describe.outputs(out), python_objects() | {"bids_app": bids_app}
    contents = sorted(set(map(tuple, outputs.values())))
    return {
        "flags": describe.flags(),
        "python": {kind: describe.members(value) for kind, value in objects.items()},
        "hyperparameters": list(objects["fit"].hyperparameters),
        "outputs": {name: contents.index(tuple(own)) for name, own in outputs.items()},
        "contents": contents,
    }


def pack(out, paths, target):
    """The files' headers are much alike, so they are compressed together."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for path in sorted(paths):
            archive.write(path, path.relative_to(out.parent))
    target.write_bytes(lzma.compress(buffer.getvalue(), preset=9))


def main():
    pins = Path(__file__).parents[1] / "data" / f"release-{__version__}"
    pins.mkdir()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        out = run_both_levels(write_inputs(folder / "gifti"), folder / "gifti-out", OPTIONS)
        (pins / "interface.json").write_text(json.dumps(interface(out), indent=0) + "\n")
        bids, options = write_brains(folder)
        out = run_both_levels(bids, folder / "out", options)
        top = [out / ".bidsignore", out / "dataset_description.json"]
        pack(out, [*top, *(out / "group").iterdir()], pins / "group.zip.xz")
        for participant in out.glob("sub-*/"):
            pack(out, participant.rglob("*.*"), pins / f"{participant.name}.zip.xz")


if __name__ == "__main__":
    main()
