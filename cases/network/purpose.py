"""What a study needs of a network file. A value that it does not use cannot stop it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Purpose:
    is_ac: bool = True
    uses_costs: bool = True
    is_market: bool = False
    """Whether set points are the market's result, which a redispatch may change. Elsewhere they are fixed."""
    over_time: bool = False
    """Whether it takes the storage, and the time series of a network that has its own."""
    grows: bool = False
    """Whether new circuits may reach the buses that are cut off, which then stay in the network."""
    reached_buses: frozenset[str] = frozenset()
    """Those at which the study's new circuits and DC lines end. Their islands stay, even if it does not grow."""
    reads_opentepes_day: bool = False
    """Whether it reads the time series of an openTEPES folder itself."""
    ignored: frozenset[str] = frozenset()
    """The names in `network.ignore`."""
