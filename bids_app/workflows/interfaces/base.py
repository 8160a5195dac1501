"""What all the interfaces share: a fingerprint of their inputs, resuming, and warnings.

In a user's workflow, a step writes into its node's folder and nipype's cache resumes it. That cache
is made of pickles, and two jobs cannot share it. So the command gives each step a ``cache_dir``,
where its files lie in a folder named by the fingerprint.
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
from bids_app.workflows.failures import encode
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
    cache_dir = Directory(nohash=True, desc="where to keep files, if not in the node's folder")

    def fingerprint(self) -> str:
        """A digest of every input. A file counts by its state, wherever it lies."""
        given = {
            name: [file_state(path) for path in _files({name: value})] or value
            for name, value in sorted(self.trait_get().items())
            if isdefined(value) and not self.trait(name).nohash
        }
        return fingerprint(given)

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, str]], str]:
        """nipype would hash a table by its repr, which leaves out most of the values."""
        digest = self.fingerprint()
        return [("fingerprint", digest)], digest


class StepOutputSpec(TraitedSpec):
    messages = traits.List(desc="the level and text of all that the step logged")


class Step(SimpleInterface):
    """A step of the analysis. Subclasses give ``title``, their ports and ``compute``."""

    title = ""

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

    def _run_interface(self, runtime: Any) -> Any:
        try:
            if self.always_run or not isdefined(self.inputs.cache_dir):
                self._results = self._computed(Path(runtime.cwd))
            else:
                name = f"{type(self).__name__}-{self.inputs.fingerprint()}"
                folder = Path(self.inputs.cache_dir, name)
                self._results = _resumed(folder) or self._computed(folder)
        except Exception as cause:
            raise RuntimeError(encode(cause)) from cause
        return runtime

    def _computed(self, folder: Path) -> dict[str, Any]:
        # A threaded sum's rounding depends on the number of threads.
        with collected_log() as self._messages, libraries().limit(limits=1):
            outputs = json.loads(json_bytes(self.compute(folder)))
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
