"""From a multi-stage study file to its study, with all its faults."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import Faults, nearest
from ...horizon.periods import Periods
from ...horizon.profiles import Profiles
from ...horizon.supply import Supply, System
from ...network.edits import without_energy_limits, without_ramps
from ...network.elements import Network
from ...network.outages import find_corridor
from ...projects.candidates import Candidates, candidates_of_case, read_candidates
from ..plan_network import for_a_plan, plan_supply, without_storage
from ..plan_study import by_label, resolve_roster
from ..plan_time import read_plan_time
from ..study import read_settings_and_network
from .pool import is_transformer, pool_from_coordinates
from .schedule import BALANCE_TOLERANCE_MW, read_schedule
from .settings import MultiStageSettings
from .study import MultiStageStudy

MAX_STEPS_NAMED = 5


def load_multi_stage(document: dict[str, Any], path: Path) -> MultiStageStudy:
    faults = Faults()
    settings, network = read_settings_and_network(MultiStageSettings, document, path, faults)
    network = without_ramps(without_energy_limits(without_storage(for_a_plan(network, faults))))
    if network.lost_load_price is not None:
        network = network.leaving_out("lost-load", "generators that stand for lost load, as this kind serves all load")
    supply = plan_supply(network, settings.profiles, faults)
    systems = _systems(settings, network, supply, path, faults)
    time, candidates, given_mw = None, Candidates.of(), None
    with faults.collecting():
        time = read_plan_time(settings.profiles, network, path)
        time.check_calendar(faults, is_linked=False)
        _check_snapshots(settings, time.profiles, f"{path}: snapshots", faults)
        if settings.schedule.table is not None:
            given_mw = read_schedule(settings, supply, time.profiles.steps, path)
    with faults.collecting():
        candidates = _candidates(settings, network, path, faults)
    for bus in set(settings.schedule.export_buses) - set(network.bus_index):
        faults.add(f"{path}: schedule.export_buses", network.no_such_bus(bus))
    sites = _shifter_sites(settings, network, candidates, path, faults)
    technologies = ["circuits"] * len(candidates) + ["phase-shifters"] * len(sites) + ["redispatch"]
    known = by_label(
        technologies, [*candidates.name, *(f"PS {network.corridor_name(site[0])}" for site in sites), "redispatch"]
    )
    rules = {"technologies": ["phase-shifters"] * bool(sites) + ["redispatch"]}
    roster = resolve_roster(settings.game, known, rules, path, faults)
    faults.raise_any()
    assert time is not None
    study = MultiStageStudy(
        path.stem,
        settings,
        network,
        (*network.notes, *time.profiles.notes),
        replace(
            time,
            systems=systems,
            periods=Periods.stages(settings.discount_rate, [each.year for each in settings.stages]),
        ),
        supply,
        roster,
        candidates,
        sites,
        given_mw,
    )
    for stage in range(len(systems)):
        _check_schedule(
            study, stage, path.parent / table if (table := settings.schedule.table) else f"{path}: schedule", faults
        )
    faults.raise_any()
    return study


def _systems(
    settings: MultiStageSettings, network: Network, supply: Supply, path: Path, faults: Faults
) -> tuple[System, ...]:
    system, renewable_scale, systems = System.of(network), 1.0, []
    for at, stage in enumerate(settings.stages):
        place = f"{path}: stages[{at + 1}]"
        if at and stage.year <= (before := settings.stages[at - 1].year):
            faults.add(f"{place}.year", f"the stages are out of order: {stage.year} follows {before}")
        system = system.changed(stage, network, supply, place, faults)
        renewable_scale = renewable_scale if stage.renewable_scale is None else stage.renewable_scale
        capacity_mw = system.capacity_mw * np.where(supply.is_renewable, renewable_scale, 1.0)
        systems.append(replace(system, capacity_mw=capacity_mw))
    return tuple(systems)


def _check_snapshots(settings: MultiStageSettings, profiles: Profiles, place: str, faults: Faults) -> None:
    wanted, years = settings.snapshots, [stage.year for stage in settings.stages]
    if wanted.year is not None and wanted.year not in years:
        faults.add(f"{place}.year", f"no stage begins in {wanted.year}{nearest(wanted.year, years)}")
    if wanted.weights_h and len(wanted.weights_h) != len(wanted.steps):
        faults.add(f"{place}.weights_h", f"there are {len(wanted.weights_h)} weights for {len(wanted.steps)} steps")
    if (last := max(wanted.steps, default=0)) > profiles.steps:
        faults.add(
            f"{place}.steps", f"the profile is too short: {profiles.source} has {profiles.steps} steps, not {last}"
        )


def _candidates(settings: MultiStageSettings, network: Network, path: Path, faults: Faults) -> Candidates:
    wanted = settings.candidates
    if wanted.table is None and not (wanted.lines or wanted.transformer):
        return candidates_of_case(settings.network.source, network, path)
    if wanted.table is None:
        return pool_from_coordinates(network, wanted, f"{path}: candidates")
    if wanted.lines or wanted.transformer:
        faults.add(f"{path}: candidates", "give either a table, or the types of lines and transformer")
    return read_candidates(wanted.table, wanted.sheet, network, path)


def _shifter_sites(
    settings: MultiStageSettings, network: Network, candidates: Candidates, path: Path, faults: Faults
) -> tuple[tuple[int, ...], ...]:
    if settings.phase_shifters is None:
        if {"phase-shifters", "both"} & set(settings.portfolios or ()):
            faults.add(f"{path}: portfolios", "a portfolio with phase shifters needs the table [phase_shifters]")
        return ()
    wanted, place = settings.phase_shifters.corridors, f"{path}: phase_shifters.corridors"
    if isinstance(wanted, list):
        sites = [find_corridor(network, tuple(ends), f"{place}[{at + 1}]", faults) for at, ends in enumerate(wanted)]
    else:
        offered = set(map(frozenset, zip(candidates.from_bus, candidates.to_bus, strict=True)))
        transforms = is_transformer(network)
        sites = [
            site
            for ends, site in network.corridors.items()
            if not transforms[site[0]] and (wanted == "lines" or ends in offered)
        ]
    for site in sites:
        if np.isinf(network.branches.rating_mva[site]).any():
            faults.add(
                place, f"{network.corridor_name(site[0])} has no rating to size a phase shifter by; list the corridors"
            )
    return tuple(dict.fromkeys(tuple(site) for site in sites if site))


def _check_schedule(study: MultiStageStudy, stage: int, place: object, faults: Faults) -> None:
    """In the steps that could be used. Which those are is not known before the clustering."""
    steps = np.array(given[0]) if (given := study.given_snapshots) else np.arange(study.time.profiles.steps)
    schedule, year = study.schedule(stage, steps), study.years[stage]
    output_mw, demand_mw = schedule.output_mw, schedule.load_mw.sum(axis=1) + study.own_use_mw()
    for at in np.flatnonzero(~(np.abs(output_mw.sum(axis=1) - demand_mw) <= BALANCE_TOLERANCE_MW))[:MAX_STEPS_NAMED]:
        cause = f"does not balance: {output_mw[at].sum():,.4f} MW are scheduled for a demand of {demand_mw[at]:,.4f} MW"
        if (capacity_mw := schedule.available_mw[at].sum()) < demand_mw[at]:
            cause += f"; all units together can give only {capacity_mw:,.4f} MW"
        faults.add(place, f"step {steps[at] + 1} of {year} {'has no row' if np.isnan(output_mw[at]).any() else cause}")
    is_outside = (output_mw > schedule.available_mw + BALANCE_TOLERANCE_MW) | (
        output_mw < np.minimum(schedule.min_mw, 0) - BALANCE_TOLERANCE_MW
    )
    for at, unit in np.argwhere(is_outside)[:MAX_STEPS_NAMED]:
        max_mw = schedule.available_mw[at, unit]
        cause = f"{output_mw[at, unit]:g} MW for '{study.supply.name[unit]}', which can give {max_mw:g}"
        faults.add(place, f"step {steps[at] + 1} of {year} schedules {cause}")
