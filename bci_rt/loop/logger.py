"""Where the core's events go."""

import logging

import structlog
from structlog.typing import FilteringBoundLogger as Logger

__all__ = ["LIBRARY", "Logger"]

logging.getLogger("bci_rt").addHandler(logging.NullHandler())
# Outside the daemon: Python's own logging, which is silent until the program configures it.
LIBRARY: Logger = structlog.wrap_logger(
    logging.getLogger("bci_rt"),
    processors=[structlog.processors.format_exc_info, structlog.processors.LogfmtRenderer(key_order=["event"])],
)
