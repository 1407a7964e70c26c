"""Representative snapshots, from clustering a year's overloads on the grid as it stands."""

import warnings
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2

from ....cases.arrays import Floats, Indices
from ....cases.studies.multi_stage.schedule import Schedule
from ....cases.studies.multi_stage.study import MultiStageStudy
from ...checks.dc_power_flow import DcPowerFlow, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...outcome import SolveError
from ...tasks import WorkerCache

RESTARTS = 10
MIN_OVERLOAD_MW = 1e-3


def scheduled_flow(study: MultiStageStudy, schedule: Schedule) -> DcPowerFlow:
    network = study.network
    injection_mw = fixed_injection_mw(
        network, schedule.load_mw, np.tile(network.dc_lines.p_mw, (len(schedule.load_mw), 1))
    )
    return dc_power_flow(network, injection_mw + summed_by_bus(network, study.supply.bus, schedule.output_mw).real)


def overloads_mw(study: MultiStageStudy, stage: int, steps: Indices) -> Floats:
    """By step: each branch's overload, and then each island's imbalance, which new circuits must also carry."""
    flow = scheduled_flow(study, study.schedule(stage, steps))
    limit_mw = study.settings.security_factor * study.network.branches.rating_mva
    overload_mw = np.hstack([np.abs(flow.flow_mw) - limit_mw, np.abs(flow.imbalance_mw)])
    return np.where(overload_mw > MIN_OVERLOAD_MW, overload_mw, 0.0)


def choose_snapshots(cache: WorkerCache) -> dict[str, Any]:
    study: MultiStageStudy = cache.study
    stages, year = range(len(study.years)), np.arange(study.time.profiles.steps)
    found: dict[str, Any] = {}
    if given := study.given_snapshots:
        steps, weights_h = given
    else:
        yearly, hours = [overloads_mw(study, stage, year) for stage in stages], study.time.weight_h()
        found["yearly_overload_mwh"] = [float(hours @ each.sum(axis=1)) for each in yearly]
        if not yearly[study.clustered_stage].any():
            raise SolveError(
                f"no branch is overloaded in {study.years[study.clustered_stage]}, so there is nothing to cluster; "
                "set snapshots.year to another stage, or list snapshots.steps"
            )
        steps, weights_h = representatives(
            yearly[study.clustered_stage], hours, study.settings.snapshots.count, study.settings.snapshots.seed
        )
    by_stage = [overloads_mw(study, stage, np.array(steps)).sum(axis=1).tolist() for stage in stages]
    return found | {"steps": steps, "weights_h": weights_h, "overload_mw": by_stage}


def representatives(overload_mw: Floats, hours: Floats, count: int, seed: int) -> tuple[list[int], list[float]]:
    """The step nearest to each cluster's centre, with the weight that gives it the cluster's overloaded energy."""
    overloaded = np.flatnonzero(overload_mw.any(axis=1))
    points, random = overload_mw[overloaded][:, overload_mw.any(axis=0)], np.random.default_rng(seed)
    count = min(count, len(np.unique(points, axis=0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="One of the clusters is empty")
        tries = [kmeans2(points, count, iter=50, minit="++", seed=random) for _ in range(RESTARTS)]
    centres, cluster = min(tries, key=lambda found: np.sum((points - found[0][found[1]]) ** 2))
    weights_h = {}
    for members in (np.flatnonzero(cluster == at) for at in np.unique(cluster)):
        nearest = members[np.sum((points[members] - centres[cluster[members]]) ** 2, axis=1).argmin()]
        weights_h[int(overloaded[nearest])] = float(
            hours[overloaded[members]] @ points[members].sum(axis=1) / points[nearest].sum()
        )
    steps = sorted(weights_h, key=lambda step: -weights_h[step])
    return steps, [weights_h[step] for step in steps]
