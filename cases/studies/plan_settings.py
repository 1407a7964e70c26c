"""The sections of a study file that all kinds of plan share."""

from dataclasses import replace
from typing import Any

from pydantic import Field

from ..horizon.profiles import ProfileSettings
from ..network.unmodelled import Purpose
from ..players import GameSettings
from ..sections import Name, Names, Positive
from .settings import StudySettings, TimeLimit


class PlanGameSettings(GameSettings):
    players: Name | Names | dict[Name, Names] | None = Field(
        default=None, description="Who plays: a rule, a list of names, or named groups of names. Default: no game"
    )


class PlanSolveSettings(TimeLimit):
    gap: float = Field(default=1e-4, ge=0, lt=1, description="A plan is proved once its bound is within this share")
    time_limit_s: Positive | None = Field(
        default=None, description="Most seconds for one plan, after which the best so far is given as not proved"
    )


class PlanSettings(StudySettings):
    profiles: ProfileSettings = ProfileSettings()
    game: PlanGameSettings = PlanGameSettings()
    solve: PlanSolveSettings = PlanSolveSettings()

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        return replace(super().purpose(document), over_time=True)
