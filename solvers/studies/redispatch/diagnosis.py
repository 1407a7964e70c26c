"""Why an optimal power flow has no solution: the least relaxation that gives it one."""

from contextlib import suppress

import numpy as np

from ....cases.arrays import Floats
from ....cases.network.elements import Network
from ...backends.engine import Engine
from ...conditions import FlowModel
from ...modelling import costs, links
from ...modelling.program import Solution
from ...operation.opf import OptimalPowerFlow
from ...outcome import SolveError

MAX_NAMED = 10
NOTICEABLE_PU = 1e-4


def explain_failure(network: Network, model: FlowModel, engine: Engine, reason: str) -> str:
    # For AC this is evidence and no proof, since Ipopt searches locally.
    verdict = f"the {model.upper()} case is infeasible"
    for diagnose in (_overloads, _imbalances):
        with suppress(SolveError):
            if finding := diagnose(network, model, engine):
                return f"{verdict}: {finding}"
            break
    return f"the {model.upper()} optimal power flow failed: {reason}"


def _overloads(network: Network, model: FlowModel, engine: Engine) -> str | None:
    rating_mva = network.branches.rating_mva
    opf = OptimalPowerFlow(network, model, np.flatnonzero(np.isfinite(rating_mva)), priced=False)
    opf.program.place(costs.linear, amount=opf.added, price=1.0)
    solution, _ = engine.solve(
        opf.program, opf.program.bounds(), None, lambda found: opf.check(found, rating_mva + np.inf)
    )
    needed_mva = opf.loading_mva(solution)
    lines = [
        f"branch-{network.branches.row[at]} ({network.corridor_name(at)}) needs {needed_mva[at]:,.1f} MVA, "
        f"and is rated {rating_mva[at]:,.1f}"
        for at in _noticeable(needed_mva - rating_mva, network)
    ]
    return _listed("no dispatch meets all the ratings. With the least total overload", lines)


def _imbalances(network: Network, model: FlowModel, engine: Engine) -> str | None:
    opf = OptimalPowerFlow(network, model, np.zeros(0, dtype=np.int64), priced=False)
    program, balances = opf.program, np.concatenate([opf.grid.p_balance, opf.grid.q_balance])
    up, down = program.variables(balances.shape, 0.0), program.variables(balances.shape, 0.0)
    program.place(links.term, amount=[up, down], factor=[[[-1.0]], [[1.0]]], added=balances)
    program.place(costs.linear, amount=[up, down], price=1.0)
    bounds = program.bounds()
    bounds.lift(opf.grid.limits)

    def lacking_mva(solution: Solution) -> Floats:
        return [1, 1j] @ (solution.point.values[up] - solution.point.values[down]) * network.base_mva

    no_limits = np.full(len(network.branches), np.inf)
    solution, _ = engine.solve(program, bounds, None, lambda found: opf.check(found, no_limits, lacking_mva(found)))
    lacking = lacking_mva(solution)
    lines = [
        f"bus {network.buses.name[at]} needs {lacking[at].real:+z,.1f} MW and {lacking[at].imag:+z,.1f} MVAr"
        for at in _noticeable(np.abs(lacking), network)
    ]
    generators = network.generators
    return _listed(
        "even without branch ratings, the limits on generation, voltage and angle cannot be met. The load is "
        f"{network.buses.load_mw.sum():,.1f} MW, and generators give {generators.p_min_mw.sum():,.1f} to "
        f"{generators.p_max_mw.sum():,.1f} MW. With the least further supply",
        lines,
    )


def _noticeable(excess_mva: Floats, network: Network) -> list[int]:
    return [at for at in np.argsort(-excess_mva).tolist() if excess_mva[at] > NOTICEABLE_PU * network.base_mva]


def _listed(heading: str, lines: list[str]) -> str | None:
    more = [f"and {len(lines) - MAX_NAMED} more"] if len(lines) > MAX_NAMED else []
    return "\n  ".join([f"{heading}:", *lines[:MAX_NAMED], *more]) if lines else None
