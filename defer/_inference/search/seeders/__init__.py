"""Seeders propose points to climb from. With equal claims, they go in this order."""

from ..seeds import Seeder
from .axis_scans import AxisScans
from .crossovers import Crossovers
from .heavy_draws import HeavyDraws
from .hints import Hints
from .hops import Hops
from .images import Images
from .nearby import Nearby
from .partition import PartitionPeaks
from .prior_draws import PriorDraws
from .restarts import Restarts
from .slabs import Slabs
from .tails import Tails

SEEDERS: tuple[Seeder, ...] = (
    Hints(),
    HeavyDraws(),
    PartitionPeaks(),
    Tails(),
    Images(),
    PriorDraws(),
    Restarts(),
    Nearby(),
    Slabs(),
    AxisScans(),
    Hops(),
    Crossovers(),
)
