"""Why some states are infeasible: their limits are given slack, and the least slack that will do is found.

In AC the answer is evidence and no proof, since Ipopt searches locally.
"""

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..checks.violation import largest
from ..modelling import costs, links
from ..modelling.program import ABSENT
from ..outcome import SolveError
from .scopf import Scopf
from .states import state_data

NOTICEABLE_PU = 1e-6
INTACT_PRICE = 100.0
"""Slack in an intact state is dearer, so that an outage is blamed where it can be."""
PRICES = {"rating": 1.0, "angle": 10.0, "p": 30.0, "q": 3.0, "reach": 0.01}


def unmet_limits(study: InvestmentStudy, engine: Engine, members: Flags, states: tuple[int, ...]) -> list[str]:
    """By state, the limit that cannot be met. It is empty where all can, and also if this solve fails too."""
    problem = Scopf(study, state_data(study, states, members), priced=False)
    grid, program, is_ac = problem.grid, problem.program, study.settings.model == "ac"
    state_price = np.where(problem.data.is_outage > 0, 1.0, INTACT_PRICE)

    def slack(name: str, rows: Indices, factor: ArrayLike) -> Indices:
        amount = program.variables(
            rows.shape[-2:], 0.0, np.where(rows.reshape(-1, *rows.shape[-2:])[0] == ABSENT, 0.0, np.inf)
        )
        program.place(links.term, where=rows != ABSENT, amount=amount, factor=factor, added=rows)
        program.place(costs.linear, amount=amount, price=PRICES[name] * state_price)
        return amount

    # An AC rating's row is in squares.
    rating_pu = np.nan_to_num(problem.data.conditions.rating_mva / study.grid.base_mva, posinf=0.0)
    slacks = {("rating", 1.0): slack("rating", grid.limits, -np.maximum(2 * rating_pu, 0.1) if is_ac else -1.0)}
    for name, rows in {
        "angle": grid.angle_limits,
        "p": grid.p_balance,
        "q": grid.q_balance,
        "reach": problem.reach,
    }.items():
        slacks |= {(name, sign): slack(name, rows, sign) for sign in (1.0, -1.0) if (rows != ABSENT).any()}
    engine = engine.with_default_tolerances()  # loose ones would leave slack where none is needed
    try:
        values = engine.solve(program, problem.bounds(members), None, lambda _: largest({}))[0].point.values
    except SolveError:
        return [""] * len(states)
    # An interior point method leaves a little of every slack, and the more the cheaper it is.
    noise = {name: NOTICEABLE_PU * (1 if program.is_linear else max(3 / price, 1)) for name, price in PRICES.items()}
    amounts = {key: values[columns] * (values[columns] > noise[key[0]]) for key, columns in slacks.items()}
    by_state = np.array([PRICES[name] * amount.max(axis=1, initial=0.0) for (name, _), amount in amounts.items()])
    is_reach = np.array([name == "reach" for name, _ in amounts])
    if by_state[~is_reach].any():
        by_state[is_reach] = 0.0
    else:  # the others may be secure once the worst is left out
        by_state[:, np.arange(len(states)) != by_state.max(axis=0).argmax()] = 0.0
    worst = [list(amounts)[key] for key in by_state.argmax(axis=0)]
    return [
        _in_words(problem, at, key, amounts[key][at]) if by_state[:, at].any() else "" for at, key in enumerate(worst)
    ]


def _in_words(problem: Scopf, state: int, limit: tuple[str, float], slack_pu: Floats) -> str:
    (name, sign), network, at = limit, problem.study.grid, int(slack_pu.argmax())
    amount = (
        f"{slack_pu.sum() * network.base_mva:,.3g}"
        if slack_pu.sum() < 9
        else f"{slack_pu.sum() * network.base_mva:,.0f}"
    )
    if name in ("rating", "angle"):
        branch, rating_mva = (
            f"{network.branches.name[at]} ({network.corridor_name(at)})",
            problem.data.conditions.rating_mva,
        )
        broken = f"its rating of {rating_mva[state, at]:,.5g} MVA" if name == "rating" else "its angle limit"
        return f"{branch} cannot be kept within {broken}"
    if name == "reach":
        return f"generator {network.generators.name[at]} and others must move {amount} MW beyond the redispatch limit"
    bus = network.buses.name[at]
    if name == "q":
        side, what = ("below its upper", "a surplus") if sign > 0 else ("above its lower", "a lack")
        return f"the voltage at or near bus {bus} cannot be kept {side} limit ({what} of {amount} MVAr)"
    if sign > 0:
        return f"the generators' least output leaves a surplus of {amount} MW at or near bus {bus}"
    return f"{amount} MW are lacking at or near bus {bus}, for losses or demand that cannot be shed"
