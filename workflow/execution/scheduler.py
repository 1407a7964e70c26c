"""A Dask scheduler inside the driver, its keys, and the way to its dashboard."""

import getpass
import logging
import os
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

if TYPE_CHECKING:
    from .dask_pool import Watch

CLOCK_SKEW = timedelta(days=1)
"""A node whose clock is behind the driver's must not find the certificate too young."""
LIFETIME = timedelta(days=3650)
LOOPBACK = "127.0.0.1"
USUAL_DASHBOARD_PORT = 8787
SAMPLING_SETTINGS = {"distributed.worker.profile.interval": "200ms", "distributed.admin.tick.interval": "200ms"}
"""By default each process wakes 150 times a second to watch itself, and takes the interpreter from a short solve."""
DASK_SETTINGS = {
    **SAMPLING_SETTINGS,
    # A task fails once two workers have died under it. `InFlight` then finds out whether it was the cause.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "200ms",
    "distributed.scheduler.http.routes": [f"{__package__}.access"],
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


class Keys(NamedTuple):
    """A Dask scheduler or worker runs any code that it is sent, so each demands the run's keys of its peers.

    Both are in PEM. The certificate signs itself, and is the only one that the run trusts.
    """

    private_key: str
    certificate: str


def new_keys() -> Keys:
    """On the curve P-256, whose keys are far quicker to make than RSA's, and which hosts in FIPS mode accept."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gridworth")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + LIFETIME)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private_key = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Keys(private_key.decode(), certificate.public_bytes(pem).decode())


@dataclass(frozen=True)
class OwnScheduler:
    client: Any
    address: str
    dashboard_link: str
    watch: "Watch"

    def tasks_by_worker(self) -> dict[str, int]:
        return self.watch.tasks_by_worker()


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

        from .access import Plots, Tls
        from .dask_pool import Watch

        security = Tls.demanding(keys) if keys else None
        addresses: dict[str, Any] = {"host": host, "dashboard_address": f"{dashboard_host}:{port}"}
        addresses["scheduler_kwargs"] = {"dashboard": False}
        with (
            LocalCluster(n_workers=0, security=security, silence_logs=False, **addresses) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            cluster.scheduler.http_application.add_application(Plots(cluster.scheduler))
            cluster.scheduler.add_plugin(watch := Watch())
            shown_host = socket.gethostname() if dashboard_host == "0.0.0.0" else dashboard_host
            link = f"http://{shown_host}:{cluster.scheduler.http_server.port}/status"
            yield OwnScheduler(client, cluster.scheduler_address, link, watch)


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
