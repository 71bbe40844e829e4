"""A supervised process, seen from inside and from outside."""

import multiprocessing
import signal
import sys
import time
from collections.abc import Callable
from importlib import import_module

import structlog

from bci_rt.errors import BadInput
from bci_rt.service.logs import log_to
from bci_rt.service.priority import give_way
from bci_rt.service.shared import Shared

REFUSED = 2  # exit code: the settings cannot work, so a restart would not help
_log = structlog.get_logger()
Leaving = Callable[[], bool]


class Child:
    """Runs `run(shared, leaving, *arguments)` of a module, which only the child imports."""

    def __init__(self, name: str, module: str, shared: Shared, *arguments: object, urgent: bool = False) -> None:
        self.name, self._arguments = name, (name, module, urgent, shared, *arguments)
        self.starts = 0
        self.start()

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.process = context.Process(target=_main, args=self._arguments, name=self.name)
        # Ctrl-C reaches the whole group. The child inherits this, and is told to leave in its turn.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        self.started, self.starts = time.monotonic(), self.starts + 1

    def finish(self, patience: float) -> None:
        self.process.terminate()
        self.process.join(patience)
        if self.process.is_alive():
            _log.error("killed a process that would not leave", which=self.name)
            self.process.kill()
            self.process.join()


def _main(name: str, module: str, urgent: bool, shared: Shared, *arguments: object) -> None:
    if not urgent:
        give_way()
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP):
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:  # honour nohup
            signal.signal(number, lambda number, _: signals.append(number))
    log_to(shared.logs[name], name)
    parent = multiprocessing.parent_process()
    assert parent is not None
    try:
        import_module(module).run(shared, lambda: bool(signals) or not parent.is_alive(), *arguments)
    except BadInput as error:
        _log.error(str(error), fatal=True)
        sys.exit(REFUSED)
    except Exception:
        _log.exception("the process failed", which=name)
        sys.exit(1)
