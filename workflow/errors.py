"""Why a run ends early although its input is good."""


class RunError(Exception):
    """The run could not finish. What was stored is kept, and the same command carries on from there."""


class Stopped(RunError):
    """A signal asked the run to stop."""


class NeedsRequeue(Stopped):
    """The driver's job cannot go on, as when its wall time is near, and should now requeue itself."""


class FolderLost(RunError):
    """Another driver has taken the result folder over."""


class Unsolvable(RunError):
    """The study cannot be played as it stands, so running it again will not help."""


class DamagedStore(RunError):
    """A file of the result store cannot be read."""
