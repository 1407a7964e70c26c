"""Why a run ends early although its input is good."""


class RunError(Exception):
    """The run could not finish. What was stored is kept, and the same command carries on from there."""


class Stopped(RunError):
    """A signal asked the run to stop."""


class WallTimeNear(Stopped):
    """SLURM has warned the driver's job, which should now requeue itself."""


class Unsolvable(RunError):
    """The study cannot be played as it stands, so running it again will not help."""


class DamagedStore(RunError):
    """A file of the result store cannot be read."""
