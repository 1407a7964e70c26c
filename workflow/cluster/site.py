"""What this host and the user's shell would do to a run without saying so.

Where the scheduler listens, and the keys that guard it. It runs any code that it is sent.
"""

import ipaddress
import os
import socket

import psutil

from ...cases.errors import InputError, nearest
from ..execution.keys import Keys, new_keys
from .profile import Profile, RunFiles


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


def shared_keys(profile: Profile, files: RunFiles) -> Keys | None:
    """Fresh keys, which the worker jobs find in files that only this user can read. None if the profile wants none."""
    if not profile.tls:
        return None
    keys = new_keys()
    files.keys.mkdir(mode=0o700)
    for path, text in ((files.private_key, keys.private_key), (files.certificate, keys.certificate)):
        path.touch(mode=0o600, exist_ok=False)
        if path.stat().st_mode & 0o077:
            raise InputError(
                f"{files.keys}: this file system lets other users read the run's keys; choose another --out"
            )
        path.write_text(text)
    return keys


def loopback_warning(profile: Profile) -> str:
    if profile.scheduler_interface or profile.interface:
        return ""
    if not ipaddress.ip_address(host := scheduler_host(profile)).is_loopback:
        return ""
    return (
        f"the name {socket.gethostname()} resolves to the loopback address {host}, so workers on other nodes cannot "
        'reach a scheduler here. Set scheduler_interface or interface in the profile, such as interface = "ib0".'
    )


def keyless_warning(profile: Profile) -> str:
    if profile.tls:
        return ""
    return "the profile sets tls = false, so anyone who can reach the scheduler or a worker can run code as you."


def site_warnings(profile: Profile) -> list[str]:
    warnings = [loopback_warning(profile), keyless_warning(profile)]
    if ignored := sorted(name for name in os.environ if name.startswith("SBATCH_") or name == "SLURM_CLUSTERS"):
        warnings.append(
            f"the profile decides what a job asks for, so these variables are ignored: {', '.join(ignored)}."
        )
    return list(filter(None, warnings))
