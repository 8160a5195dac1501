"""A study of many tiny participants, for measuring what a job costs beside its fits."""

import os
import signal
import subprocess
import time

from benchmarks.measuring import SURFBAYES
from tests.study import write_study

OPTIONS = ("--draws", "100", "--nprocs", "2")


def write_crowd(folder, participants):
    """Everybody's files are links to those of the first, who has one run on 300 vertices."""
    write_study(folder)
    (folder / "participants.tsv").unlink()
    for path in list(folder.rglob("sub-01_*")):
        for number in range(2, participants + 1):
            link = folder / str(path.relative_to(folder)).replace("sub-01", f"sub-{number:02}")
            link.parent.mkdir(parents=True, exist_ok=True)
            os.link(path, link)
    return folder


def seconds_to_stop(study, out):
    """From a SIGTERM, sent once the first participant has results, to the end of the job."""
    command = SURFBAYES, study, out, "participant", *OPTIONS
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and not any(out.glob("sub-*/func/*_analysis.json")):
            time.sleep(0.1)
        sent = time.perf_counter()
        job.send_signal(signal.SIGTERM)
        if job.wait() != os.EX_TEMPFAIL:
            raise subprocess.CalledProcessError(job.returncode, command)
        return time.perf_counter() - sent
