"""The scenarios of an investment study."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .errors import Faults
from .investment_settings import ScenarioSettings
from .network import Network

PROBABILITY_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Scenarios:
    probability: Floats
    load_factor: Floats
    renewable_factor: Floats
    """By scenario and renewable site."""

    def __len__(self) -> int:
        return len(self.probability)


def resolve_scenarios(network: Network, settings: ScenarioSettings, study_file: str, faults: Faults) -> Scenarios:
    factors = np.array(settings.renewable_factors or [1.0])
    if settings.renewable_factors and not len(network.renewables):
        faults.add(f"{study_file}: scenarios.renewable_factors", "the network has no renewable site to apply them to")
    probability = _probabilities(settings.probabilities, len(factors), f"{study_file}: scenarios.probabilities", faults)
    return Scenarios(probability, np.ones(len(factors)), np.repeat(factors[:, None], len(network.renewables), axis=1))


def _probabilities(given: list[float] | None, count: int, place: str, faults: Faults) -> Floats:
    if given is not None and len(given) != count:
        faults.add(place, f"there are {len(given)} probabilities for {count} scenarios")
    elif given is not None and abs(sum(given) - 1) > PROBABILITY_TOLERANCE:
        faults.add(place, f"the probabilities add up to {sum(given):g}, not 1")
    elif given is not None:
        return np.array(given)
    return np.full(count, 1 / count)
