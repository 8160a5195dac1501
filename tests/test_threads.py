import threading

import numpy as np
import pytest

from benchmarks.studies import ball, patches, simulate
from bids_app import fit_glm, threads
from tests.small_fits import DESIGN

LARGE = 10**6


def test_results_keep_their_order_and_every_thread_takes_part():
    together = threading.Barrier(3, timeout=60)
    with threads.using(lambda: 3):
        assert threads.each(lambda n: (together.wait(), n)[1], range(9), LARGE) == list(range(9))


@pytest.mark.parametrize("failing", range(4))
def test_an_error_in_any_thread_reaches_the_caller(failing):
    with threads.using(lambda: 3), pytest.raises(ZeroDivisionError):
        threads.each(lambda n: 1 / (n - failing), range(50), LARGE)


def test_the_maps_do_not_depend_on_the_number_of_threads(monkeypatch):
    mesh, results = ball(9000), []
    bold = simulate(DESIGN, np.array([patches(mesh)] * 2), np.random.default_rng(0))
    monkeypatch.delenv("OMP_NUM_THREADS")
    for cores in (1, 3):
        monkeypatch.setattr(threads, "granted_cores", lambda cores=cores: cores)
        effect = fit_glm(bold, DESIGN, mesh, draws=200).contrast("a + b")
        results.append([effect.mean, effect.sd, effect.ppm(), effect.excursion(), effect.fwer()])
    assert any(thread.name.startswith("surfbayes") for thread in threading.enumerate())
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("count", [1, 2])
def test_work_for_meanwhile_takes_another_thread_only_if_one_is_granted(count):
    with threads.using(lambda: count):
        assert (threads.meanwhile(threading.get_ident)() != threading.get_ident()) == (count > 1)
