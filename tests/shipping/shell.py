"""Runs the repository's scripts, with the installed commands or with recording stand-ins."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
VERSION = (ROOT / "version").read_text().strip()
INSTALLED = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
AWKWARD = "it's $(touch hacked); `touch hacked` <b> & co"


def run(*words, cwd, path=INSTALLED, **variables):
    inherited = {key: value for key, value in os.environ.items() if key != "SURFBAYES_IMAGE"}
    environment = inherited | {"PATH": path, "HOME": str(cwd)} | variables
    return subprocess.run(
        list(map(str, words)), cwd=cwd, env=environment, capture_output=True, text=True, check=False
    )


class Recorder:
    """Commands that note their arguments and environment, and print how often they were called."""

    def __init__(self, folder, *names):
        self._notes = folder / "calls"
        self.path = f"{folder / 'bin'}{os.pathsep}{os.defpath}"
        (folder / "bin").mkdir()
        self._notes.touch()
        for name in names:
            (folder / "bin" / name).write_text(
                f"#!{sys.executable} -S\nimport json, os, sys\n"
                f"notes = open({str(self._notes)!r}, 'r+')\n"
                "print(len(notes.readlines()) + 1)\n"
                f"print(json.dumps([[{name!r}, *sys.argv[1:]], dict(os.environ)]), file=notes)\n"
                "notes.close()\n"
            )
            (folder / "bin" / name).chmod(0o755)

    def _column(self, index):
        return [json.loads(line)[index] for line in self._notes.read_text().splitlines()]

    @property
    def commands(self):
        return self._column(0)

    @property
    def environments(self):
        return self._column(1)
