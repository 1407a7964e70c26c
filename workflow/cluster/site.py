"""What this host and the user's shell would do to a run without saying so."""

import ipaddress
import os
import socket

from .profile import Profile
from .security import scheduler_host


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
