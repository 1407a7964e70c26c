"""Where the scheduler listens, and the keys that guard it. It runs any code that it is sent."""

import ipaddress
import socket
from pathlib import Path
from typing import Any

import psutil

from ...cases.errors import InputError, nearest
from .profile import Profile


def scheduler_host(profile: Profile) -> str:
    interface = profile.scheduler_interface or profile.interface
    if interface is None:
        try:
            return socket.gethostbyname(socket.gethostname())
        except OSError:
            cause = f"the name {socket.gethostname()} has no address; set scheduler_interface"
            raise InputError(f"the cluster profile: {cause}") from None
    addresses = {
        name: address.address
        for name, entries in psutil.net_if_addrs().items()
        for address in entries
        if address.family == socket.AF_INET
    }
    if interface not in addresses:
        cause = f"{socket.gethostname()} has no interface '{interface}'{nearest(interface, addresses)}"
        raise InputError(f"the cluster profile: {cause} (scheduler_interface may differ from the workers' interface)")
    return addresses[interface]


def needs_tls(profile: Profile, host: str) -> bool:
    return not ipaddress.ip_address(host).is_loopback if profile.tls is None else profile.tls


def new_keys(folder: Path) -> Any:
    """A Dask `Security` with a fresh key, in files that only this user can read."""
    from distributed import Security

    from ..execution.tls import Tls

    made: Any = Security.temporary()
    folder.mkdir(mode=0o700)
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    for path, text in ((key, made.tls_worker_key), (certificate, made.tls_worker_cert)):
        path.touch(mode=0o600)
        path.write_text(text)
    files = {"key": str(key), "cert": str(certificate)}
    roles: dict[str, Any] = {
        f"tls_{role}_{kind}": files[kind] for role in ("client", "scheduler", "worker") for kind in files
    }
    return Tls(require_encryption=True, tls_ca_file=str(certificate), **roles)
