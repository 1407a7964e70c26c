"""Refusing a study that cannot fit in memory, before it starts."""

from ...cases.errors import InputError, count_of
from ...cases.studies.study import Study
from ..execution.machine import machine_bytes, usable_cores
from .placement import Placement


def refuse_if_too_large(study: Study, placement: Placement, *, plain: bool) -> None:
    worker_bytes, driver_bytes = study.memory_bytes(plain=plain)
    smaller = "run without --plain" if plain else "use fewer scenarios, outages or options"

    def check(who: str, needed: float, given: float, where: str, remedy: str) -> None:
        if needed > given:
            cause = f"{who} will need at least {needed / 1e9:,.1f} GB of memory, and {where} {given / 1e9:,.1f} GB"
            raise InputError(f"{study.name}: {cause}. {remedy}, or {smaller}")

    if profile := placement.profile:
        from ..cluster.profile import mebibytes_of

        each_bytes = mebibytes_of(profile.memory) * 2**20 / profile.cores
        check("each worker", worker_bytes, each_bytes, "the profile gives it", "Raise memory, or lower cores")
        if profile.layout == "jobs":
            given = mebibytes_of(profile.driver.memory) * 2**20
            check("the driver", driver_bytes, given, "the profile gives it", "Raise driver.memory")
        return
    is_local = placement.client is None and placement.scheduler is None
    count = is_local * (usable_cores() if placement.workers is None else placement.workers or 1)
    remedy = (
        "Use fewer --workers" if count > 1 and worker_bytes + driver_bytes < machine_bytes() else "Use a larger machine"
    )
    who = f"the driver and {count_of(count, 'worker')}" if count else "the driver"
    check(who, driver_bytes + count * worker_bytes, machine_bytes(), "this machine has", remedy)
