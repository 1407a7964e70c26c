"""A Dask scheduler inside the driver, and the way to its dashboard."""

import getpass
import logging
import os
import socket
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from .keys import Keys

LOOPBACK = "127.0.0.1"
USUAL_DASHBOARD_PORT = 8787
DASK_SETTINGS = {
    # A task fails once two workers have died under it. `InFlight` then finds out whether it was the cause.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "200ms",
    "distributed.scheduler.http.routes": [f"{__package__}.dashboard"],
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


@dataclass(frozen=True)
class OwnScheduler:
    client: Any
    address: str
    dashboard_link: str
    _state: Any

    def tasks_by_worker(self) -> dict[str, int]:
        return {str(worker.name): len(worker.processing) for worker in list(dict.values(self._state.workers))}

    def on_message(self, operation: str, handler: Callable[..., None]) -> None:
        """For what workers send on their own connections to the scheduler. It runs on the scheduler's thread."""
        self._state.stream_handlers[operation] = handler


@contextmanager
def own_scheduler(host: str, dashboard: str | None, keys: Keys | None) -> Iterator[OwnScheduler]:
    """`dashboard` is HOST:PORT. By default it is on loopback, at Dask's usual port if that is free. Without
    `keys`, the scheduler takes any client."""
    dashboard_host, _, port = (dashboard or f"{LOOPBACK}:{USUAL_DASHBOARD_PORT}").rpartition(":")
    try:
        socket.create_server((dashboard_host, int(port))).close()
    except OSError:
        port = "0"
    with quiet_dask():
        from distributed import Client, LocalCluster

        from .dashboard import add_plots_on_first_visit
        from .tls import Tls

        security = Tls.demanding(keys) if keys else None
        addresses: dict[str, Any] = {"host": host, "dashboard_address": f"{dashboard_host}:{port}"}
        addresses["scheduler_kwargs"] = {"dashboard": False}
        with (
            LocalCluster(n_workers=0, security=security, silence_logs=False, **addresses) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            add_plots_on_first_visit(cluster.scheduler)
            shown_host = socket.gethostname() if dashboard_host == "0.0.0.0" else dashboard_host
            link = f"http://{shown_host}:{cluster.scheduler.http_server.port}/status"
            yield OwnScheduler(client, cluster.scheduler_address, link, cluster.scheduler)


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Our settings, and none of Dask's log lines: each trouble that matters reaches the user as our own message."""
    import dask
    import distributed  # noqa: F401 (it sets the log levels when it loads)

    loggers = [logging.getLogger(name) for name in ("distributed", "bokeh", "tornado")]
    loggers += [logging.getLogger(name) for name in ("distributed.client", "tornado.application")]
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


def tunnel_command(dashboard_link: str) -> str:
    """The command that makes this host's dashboard appear at the same port of the user's own computer."""
    target, host = urlsplit(dashboard_link), socket.gethostname()
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a compute node may not know its users by name
        user = ""
    login = os.environ.get("SLURM_SUBMIT_HOST", host)
    jump = f"-J {user}{login} " if login.partition(".")[0] != host.partition(".")[0] else ""
    return f"ssh -N -L {target.port}:{target.hostname}:{target.port} {jump}{user}{host}"
