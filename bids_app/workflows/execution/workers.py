"""Running steps in worker processes on this machine."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from nipype.pipeline.engine import Node

from bids_app.errors import TemporaryError
from bids_app.threads import using
from bids_app.workflows.execution.heap import keep_freed_memory, return_freed_memory
from bids_app.workflows.failures import WORKER_DIED, Outcome, attempt

_GRACE_SECONDS, _IDLE_SECONDS = 1, 0.1
_ALIKE = 0.9  # the ratio of two steps' memory, from which the second keeps what the first freed
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Forked workers share the main process's imports. Only Linux's system libraries allow that.
_PROCESSES: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def _exit_with(parent: int) -> None:
    """A worker whose job was killed must not go on writing beside the job that replaces it."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _leave(*_: object) -> None:
    """Unwind, so that partial files are removed. A second signal must not cut that short."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    sys.exit(1)


def _serve(connection: Connection, parent: int, threads: Any) -> None:
    """Run each step that is sent, with as many ``threads`` as that holds at the moment."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process decides what Ctrl-C does
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, _leave)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    logging.getLogger().handlers = [logging.NullHandler()]  # the main process shows the steps' logs
    logging.getLogger("bids_app").setLevel(logging.DEBUG)
    with suppress(EOFError, OSError), using(lambda: threads.value):
        keep_freed_memory()
        most_gb = 0.0
        while True:
            # The memory that was granted for the last step may go to another worker.
            if not connection.poll(_IDLE_SECONDS):
                return_freed_memory()
            step, granted_gb = connection.recv()
            if granted_gb < _ALIKE * most_gb:
                return_freed_memory()
                most_gb = 0.0
            most_gb = max(most_gb, granted_gb)
            connection.send(attempt(step.execute))


class Workers:
    """Runs steps within this machine's cores and memory. Idle cores go to them as threads.

    nipype's MultiProc polls on a timer and waits for ever on a worker that was killed. This wakes
    when a worker answers or dies, and a death fails that worker's step alone.
    """

    def __init__(self, cores: int, memory_gb: float) -> None:
        self._cores, self._memory_gb = cores, memory_gb
        self._processes: dict[Connection, Any] = {}
        self._busy: dict[Connection, Node] = {}
        self._threads = _PROCESSES.RawValue("i", 1)

    def has_room(self, node: Node) -> bool:
        """A step that needs more than all the memory runs by itself."""
        needed = sum(other.mem_gb for other in (*self._busy.values(), node))
        return not self._busy or (len(self._busy) < self._cores and needed <= self._memory_gb)

    def start(self, node: Node) -> None:
        alive = [pipe for pipe, process in self._processes.items() if process.is_alive()]
        pipe = next((pipe for pipe in alive if pipe not in self._busy), None) or self._new_worker()
        self._busy[pipe] = node
        with suppress(OSError):  # a worker that has just died is found by wait
            pipe.send((node.interface, node.mem_gb))

    def _new_worker(self) -> Connection:
        ours, theirs = _PROCESSES.Pipe()
        arguments = theirs, os.getpid(), self._threads
        process = _PROCESSES.Process(target=_serve, args=arguments, daemon=True)
        # Python drops an exception that is raised during a fork, so a signal must wait for its end.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
        try:
            process.start()
            self._processes[ours] = process
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        return ours

    def wait(self) -> tuple[Node, Outcome]:
        """The next step to end."""
        self._threads.value = max(1, self._cores // len(self._busy))
        pipe: Any = wait(list(self._busy))[0]
        try:
            outcome = pipe.recv()
        except (EOFError, OSError):
            self._processes[pipe].join()
            outcome = Outcome(error=TemporaryError(WORKER_DIED))
        return self._busy.pop(pipe), outcome

    def stop(self) -> None:
        for pipe in self._busy:
            self._processes[pipe].terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        for pipe, process in self._processes.items():
            process.join(max(0, deadline - time.monotonic()) if pipe in self._busy else 0)
            process.kill()
            process.join()
            pipe.close()
        self._processes, self._busy = {}, {}
