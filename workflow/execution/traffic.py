"""The tasks in flight on a pool, and the search for the one that kills its workers."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .pool import Pool, WorkerCrash
from .signals import StopRequest

WAIT_S = 0.2


@dataclass(frozen=True)
class Parcel:
    """A call of `function(cache, *arguments)`, whose result comes back with `ticket`."""

    ticket: Any
    label: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_divisible: bool = False
    """Whether its sender answers a crash by sending its parts one by one."""
    is_alone: bool = False


class Traffic:
    """Dask blames every task that a dying worker held, even one that waited or had just ended.

    So a blamed task runs again with no other in flight, and only then counts as the cause.
    """

    def __init__(self, pool: Callable[[], Pool], stop: StopRequest, tick: Callable[[], None]) -> None:
        """`pool` is called only once something must run. `tick` is called regularly, to save and to show progress."""
        self._pool, self._stop, self._tick = pool, stop, tick
        self._suspects: deque[Parcel] = deque()
        self._in_flight = 0
        self._is_isolating = False

    @property
    def is_busy(self) -> bool:
        return bool(self._in_flight or self._suspects)

    def exchange(
        self, parcels: Callable[[int, int], list[Parcel]], backlog: Callable[[], int]
    ) -> list[tuple[Any, Any]]:
        """Send what `parcels(room, capacity)` gives, and return the tickets and results that have arrived."""
        self._stop.check(is_busy=self._in_flight > 0)
        pool = self._pool()
        if not self._stop.is_winding_down:
            for parcel in self._departures(parcels, pool.capacity):
                pool.submit(parcel, parcel.label, parcel.function, *parcel.arguments)
                self._in_flight += 1
        self._tick()
        arrivals = []
        for parcel, result in pool.collect(WAIT_S, 0 if self._is_isolating else backlog()):
            self._in_flight -= 1
            if isinstance(result, WorkerCrash) and not (parcel.is_alone or parcel.is_divisible):
                self._suspects.append(replace(parcel, is_alone=True))
            else:
                arrivals.append((parcel.ticket, result))
        return arrivals

    def _departures(self, parcels: Callable[[int, int], list[Parcel]], capacity: int) -> list[Parcel]:
        if self._in_flight and (self._suspects or self._is_isolating):
            return []
        self._is_isolating = bool(self._suspects)
        if self._is_isolating:
            return [self._suspects.popleft()]
        return parcels(max(capacity - self._in_flight, 0), capacity)
