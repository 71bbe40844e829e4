"""How the workers share the tests, so that the cores are busy and no daemon is kept waiting.

Tests of daemons, sockets and browsers mostly wait for real time, and all others only compute. The files are queued in
that order. One worker takes them from the back, so it computes while the others wait. It does so at a low priority.
"""

import os

import pytest
from xdist.scheduler import LoadFileScheduling

REAL_TIME_IMPORTS = {"Daemon", "wait_for", "zmq"}  # a file that imports one of these depends on real time
LONGEST = ("test_day.py", "test_daemon.py", "test_released.py")
LOWEST_PRIORITY = 19


def in_real_time(item):
    return bool(REAL_TIME_IMPORTS & vars(item.module).keys())


class FromBothEnds(LoadFileScheduling):
    def _assign_work_unit(self, node):
        if node is self.nodes[-1]:
            self.workqueue.move_to_end(next(reversed(self.workqueue)), last=False)
        super()._assign_work_unit(node)


def pytest_xdist_make_scheduler(config, log):
    return FromBothEnds(config, log)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (not in_real_time(item), item.path.name not in LONGEST))


def pytest_runtest_setup(item):
    # A priority cannot be raised again. That is why the other workers begin with the tests in real time.
    if "PYTEST_XDIST_WORKER" in os.environ and not in_real_time(item):
        os.setpriority(os.PRIO_PROCESS, 0, LOWEST_PRIORITY)
