"""How an investment study's states fall into parts, which share no decision with each other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .study import InvestmentStudy

MAX_STATES_AS_PARTS = 20_000


class StudyPart(NamedTuple):
    name: str
    weight: float
    states: tuple[int, ...]


class Split(NamedTuple):
    """Plain data, which is stored with a game's solves. The default is the whole study as one part."""

    scenario_groups: int = 1
    skipped_outages: Sequence[int] = ()
    unmet_limits: Sequence[str] = ()
    """For each of those, why it cannot be secured."""
    apart: Sequence[Sequence[int]] = ()
    """Sets of states that leave their scenario group, each to be a part of its own."""
    least: str = ""
    """The worst case that each solve makes least among its optima: "worst-bus", "worst-state" or none."""
    concessions: Sequence[Sequence[Any]] = ()
    """The fields of each `Concession`."""


def states_are_independent(study: InvestmentStudy) -> bool:
    """Only the redispatch limit and the size of an option with a price tie states together."""
    return study.settings.security.redispatch_limit_mw is None and not study.has_priced_options


def parts_of(study: InvestmentStudy, split: Split) -> list[StudyPart]:
    skipped = {id(study.outages[at]) for at in split.skipped_outages}
    scenario = np.array([-1 if id(state.outage) in skipped else state.scenario for state in study.states])
    scenario[[state for states in split.apart for state in states]] = -1
    order, parts, is_cost = np.argsort(scenario, kind="stable"), [], study.settings.objective == "cost"
    firsts = np.searchsorted(scenario[order], np.arange(len(study.scenarios) + 1))
    for group in np.array_split(np.arange(len(study.scenarios)), split.scenario_groups):
        name = f"scenarios {group[0] + 1} to {group[-1] + 1}" if len(group) > 1 else f"scenario {group[0] + 1}"
        if split.apart:
            name = "the other states" + f" of {name}" * (split.scenario_groups > 1)
        weight = study.horizon.probability[group].sum() if is_cost and split.scenario_groups > 1 else 1.0
        if states := np.sort(order[firsts[group[0]] : firsts[group[-1] + 1]]).tolist():
            parts.append(StudyPart(name, float(weight) or 1.0, tuple(states)))
    for own in split.apart:
        name = state_name(study, own[0]) + f" and {len(own) - 1} more" * (len(own) > 1)
        weight = sum(study.states[state].weight for state in own) if is_cost else 1.0
        parts.append(StudyPart(name, weight or 1.0, tuple(own)))
    return parts


def state_name(study: InvestmentStudy, number: int) -> str:
    state = study.states[number]
    name = f"the outage of {state.outage.name}" if state.outage else "the intact grid"
    return name + f" in scenario {state.scenario + 1}" * (len(study.scenarios) > 1)
