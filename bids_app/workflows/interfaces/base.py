"""What all the interfaces share: a fingerprint of their inputs, resuming, and warnings.

A step's files lie in a folder that is named by the fingerprint, and a step that finds them there is
not done again. That holds under the command and in a user's workflow alike. nipype's own cache is
never used: it would hash a table by its repr, and two jobs cannot share it.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from bids_app.derivatives.fingerprint import file_state, fingerprint
from bids_app.formats.atomic import write_bytes
from bids_app.formats.text import json_bytes
from bids_app.threads import libraries
from bids_app.workflows.messages import collected_log, unique, warnings_among

_FINISHED = "surfbayes-step.json"  # beside a step's files: its outputs, their sizes, its warnings


def file_port(desc: str, mandatory: bool = True) -> Any:
    return File(exists=True, mandatory=mandatory, desc=desc)


def files_port(desc: str, mandatory: bool = True) -> Any:
    return traits.List(File(exists=True), mandatory=mandatory, desc=desc)


def _files(ports: dict[str, Any]) -> Iterator[Path]:
    for name, value in sorted(ports.items()):
        if name.endswith(("_file", "_files")) and isdefined(value):
            yield from map(Path, value if isinstance(value, list) else [value])


class StepInputSpec(BaseInterfaceInputSpec):
    about = traits.Str(usedefault=True, desc="what the step concerns, such as 'run-1, hemi-L'")
    cache_dir = Directory(nohash=True, desc="where to keep files, if not beside the node's folder")

    def fingerprint(self) -> str:
        """A digest of every input. A file counts by its state, wherever it lies."""
        given = {
            name: [file_state(path) for path in _files({name: value})] or value
            for name, value in sorted(self.trait_get().items())
            if isdefined(value) and not self.trait(name).nohash
        }
        return fingerprint(given)


class StepOutputSpec(TraitedSpec):
    messages = traits.List(desc="the level and text of all that the step logged")


class Step(SimpleInterface):
    """A step of the analysis. Subclasses give ``title``, their ports and ``compute``.

    One that reads or writes OUTPUT_DIR sets ``_always_run``, and is never resumed.
    """

    title = ""
    always_run = True  # as far as nipype knows

    def compute(self, folder: Path) -> dict[str, Any]:
        """Do the work, with any new files in ``folder``, and return the outputs by port."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """Those logged so far by this step, and by the steps whose files it reads."""
        earlier = []
        for folder in dict.fromkeys(path.parent for path in _files(self.inputs.trait_get())):
            with suppress(FileNotFoundError):
                earlier += json.loads((folder / _FINISHED).read_bytes())["warnings"]
        return unique([*earlier, *warnings_among(self._messages, self.inputs.about)])

    def execute(self, default_dir: Path = Path()) -> dict[str, Any]:
        """Do the step, unless an earlier job has, and return its checked outputs by port."""
        folder = Path(self.inputs.cache_dir or default_dir, type(self).__name__)
        if self._always_run:
            self._results = self._computed(folder)
        else:
            folder = folder.with_name(f"{folder.name}-{self.inputs.fingerprint()}")
            self._results = _resumed(folder) or self._computed(folder)
        return self.aggregate_outputs().get_traitsfree()

    def _run_interface(self, runtime: Any) -> Any:
        self.execute(Path(runtime.cwd).parent)  # nipype empties the node's own folder
        return runtime

    def _computed(self, folder: Path) -> dict[str, Any]:
        # A threaded sum's rounding depends on the number of threads.
        with collected_log() as self._messages, libraries().limit(limits=1):
            outputs = json.loads(json_bytes(self.compute(folder)))
        if not self._always_run:
            sizes = {str(path): path.stat().st_size for path in _files(outputs)}
            finished = {"outputs": outputs, "sizes": sizes, "warnings": self.warnings()}
            write_bytes(folder / _FINISHED, json_bytes(finished))
        return outputs | {"messages": self._messages}


def _resumed(folder: Path) -> dict[str, Any] | None:
    """The outputs of a finished step, if its files are still as it left them."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        finished = json.loads((folder / _FINISHED).read_bytes())
        own = {Path(name): size for name, size in finished["sizes"].items()}
        if all(path.parent == folder and path.stat().st_size == size for path, size in own.items()):
            return finished["outputs"] | {"messages": [(logging.DEBUG, "done by an earlier job")]}
    return None
