import platform
import subprocess
import sys

import pytest

_SCRIPT = """
import numpy as np, psutil
from bids_app.workflows.execution.heap import keep_freed_memory, return_freed_memory
keep_freed_memory()
before = psutil.Process().memory_info().rss
np.ones(2**25)
kept = psutil.Process().memory_info().rss - before
return_freed_memory()
print(kept / 2**28, (psutil.Process().memory_info().rss - before) / 2**28)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is set")
def test_a_freed_array_is_kept_until_it_is_returned():
    kept, left = map(float, subprocess.check_output([sys.executable, "-c", _SCRIPT]).split())
    assert kept > 0.9 and left < 0.1
