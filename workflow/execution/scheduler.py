"""What every scheduler that gridworth starts has in common."""

import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

LOOPBACK = "127.0.0.1"
USUAL_DASHBOARD_PORT = 8787
DASK_SETTINGS = {
    # A task fails once two workers have died under it. The dispatcher then tries its solves one by one.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Our settings, and none of Dask's log lines: each trouble that matters reaches the user as our own message."""
    import dask
    import distributed  # noqa: F401 (it sets the log levels when it loads)

    loggers = [logging.getLogger(name) for name in ("distributed", "bokeh", "tornado.application", "dask_jobqueue")]
    levels = [logger.level for logger in loggers]
    with dask.config.set(DASK_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Port .* is already in use")
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def dashboard_address(host: str = LOOPBACK) -> str:
    """Dask's usual port if it is free, and otherwise any."""
    try:
        socket.create_server((host, USUAL_DASHBOARD_PORT)).close()
    except OSError:
        return f"{host}:0"
    return f"{host}:{USUAL_DASHBOARD_PORT}"
