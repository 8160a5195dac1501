"""The time and memory of a command, its child processes included."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SURFBAYES = Path(sys.executable).with_name("surfbayes")
ROOT = Path(__file__).resolve().parents[1]
RELEASE = "c381063"  # 0.2.0
_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "MKL_NUM_THREADS")


@dataclass(frozen=True, order=True)
class Cost:
    wall: float
    cpu: float
    gigabytes: float  # the peak, summed over the processes, so shared pages count more than once
    output: str


def checked_out_release(folder):
    """A copy of the release that speed and accuracy are held against, from this repository."""
    if not (copy := folder / "release").exists():
        copy.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", copy], input=archive, check=True)
    return copy


def measure(*command, threads=1, code=ROOT):
    """``threads`` limits the numerical libraries; None leaves them to themselves.

    ``code`` is the checkout to run.
    """
    environment = {name: value for name, value in os.environ.items() if name not in _THREADS}
    environment |= dict.fromkeys(_THREADS, str(threads)) if threads else {}
    environment["PYTHONPATH"] = str(code)
    peak, before, start = 0, sum(os.times()[2:4]), time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(list(map(str, command)), stdout=output, env=environment, cwd=code)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.01 if time.perf_counter() - start < 1 else 0.1)
        wall = time.perf_counter() - start
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Cost(wall, sum(os.times()[2:4]) - before, peak / 1e9, output.read())


def module(name, *arguments, threads=1):
    return measure(sys.executable, "-m", f"benchmarks.{name}", *arguments, threads=threads)


class Targets:
    """Prints figures beside their limits, and remembers whether all were met."""

    def __init__(self):
        self.met = True

    def check(self, name, value, *, most=float("inf"), least=0):
        met = least <= value <= most
        limit = f"at least {least}" if least else f"at most {most}"
        print(f"  {name}: {value:.2f} ({limit}{'' if met else '; MISSED'})", flush=True)
        self.met &= met
