"""The sections of a study file that all kinds share."""

from typing import Any, ClassVar

from pydantic import Field

from ..network.settings import NetworkSettings
from ..network.unmodelled import Purpose
from ..sections import Name, Positive, Section
from .game_settings import GameSettings


class TimeLimit(Section):
    time_limit_s: Positive | None = None


class SolveSettings(TimeLimit):
    polish: bool = Field(default=False, description="Try every solved coalition again from each of its neighbours")
    multistart: bool = Field(
        default=True, description="In AC, try the empty and the grand coalition from other starts and from neighbours"
    )
    relaxation: bool = Field(default=False, description="In AC, bracket each Shapley value by a convex relaxation")
    time_limit_s: Positive | None = Field(default=None, description="Most seconds for one coalition, retries included")
    ipopt: dict[str, bool | int | float | str] = Field(default={}, description="Options passed to Ipopt")


class StudySettings(Section):
    kind: str = Field(description="The study kind")
    currency: Name = Field(default="currency", description="The unit of all prices, as a label for the results")
    network: NetworkSettings
    game: GameSettings = GameSettings()
    solve: TimeLimit

    BUILDS_CIRCUITS: ClassVar[bool] = False

    @property
    def ignored(self) -> list[str]:
        return self.network.ignore

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        """From the study file as it stands, since the network is read even if some keys are at fault."""
        is_ac = "model" in cls.model_fields and document.get("model") != "dc"
        return Purpose(is_ac, uses_costs=document.get("objective") != "curtailment", grows=cls.BUILDS_CIRCUITS)


class CoalitionSettings(StudySettings):
    """Of a kind that is a game in the first place."""

    solve: SolveSettings = SolveSettings()
