import subprocess
import sys

import pytest

from tests.lab import ROOT

PROGRAM = """
import os, threading
from bci_rt.service.priority import come_first, give_way

done = threading.Event()
earlier = threading.Thread(target=done.wait, daemon=True)
earlier.start()
try:
    os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    expected = os.SCHED_RR
except PermissionError:
    expected = os.sched_getscheduler(0)
come_first()
assert os.sched_getscheduler(earlier.native_id) == expected
give_way()
assert os.sched_getscheduler(0) == os.SCHED_BATCH
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the policies are Linux's")
def test_threads_that_already_run_come_first_too_if_that_is_allowed():
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, check=True)
