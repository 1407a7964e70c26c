"""What a value is split by: the outage and the scenario of each state."""

import numpy as np

from ....cases.studies.investment.study import InvestmentStudy
from ...games.reduction import Grouping

INTACT_LABEL, OWN_COST_LABEL = "intact grid", "the options' own cost"


def groupings(study: InvestmentStudy) -> dict[str, Grouping]:
    """The causes are the states, and then the options' own cost."""
    outage = [1 + study.outage_of(at) if state.outage else 0 for at, state in enumerate(study.states)]
    outages, scenarios = [INTACT_LABEL, *(each.name for each in study.outages)], range(1, len(study.scenarios) + 1)
    found = {
        "outage": (outages, outage),
        "scenario": ([f"scenario {number}" for number in scenarios], [state.scenario for state in study.states]),
    }
    is_priced = study.has_priced_options
    return {
        name: Grouping([*labels, *[OWN_COST_LABEL] * is_priced], np.array([*of_state, len(labels) * is_priced]))
        for name, (labels, of_state) in found.items()
    }
