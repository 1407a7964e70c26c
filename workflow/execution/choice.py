"""From the user's choice of where to solve to a pool."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...cases.errors import InputError
from .local import local_pool, usable_cores
from .pool import InProcessPool, Pool

if TYPE_CHECKING:
    from distributed import Client

Announce = Callable[[str, str], None]
"""Takes a few words on the workers, and the dashboard's address."""


@dataclass(frozen=True)
class Placement:
    workers: int | None = None
    client: "Client | None" = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.client is not None:
            raise InputError("give either a number of workers or a Dask client, not both")
        if self.workers is not None and self.workers < 0:
            raise InputError(f"the number of workers must be 0 or more, not {self.workers}")

    def open(self, study: Any, announce: Announce) -> AbstractContextManager[Pool]:
        if self.client is not None:
            return _borrowed_pool(self.client, study, announce)
        if self.workers == 0:
            return nullcontext(InProcessPool(study))
        return local_pool(study, self.workers or usable_cores(), announce)


@contextmanager
def _borrowed_pool(client: "Client", study: Any, announce: Announce) -> Iterator[Pool]:
    from .dask_pool import DaskPool

    pool = DaskPool(client, study, lambda _demand: None)
    announce(f"the Dask cluster at {client.scheduler_info()['address']}", client.dashboard_link)
    try:
        yield pool
    finally:
        pool.withdraw()
