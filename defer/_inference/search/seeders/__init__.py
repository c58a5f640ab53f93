"""Seeders propose points to climb from. With equal claims, they go in this order."""

from ..seeds import Seeder
from .axis_scans import AxisScans
from .heavy_draws import HeavyDraws
from .hints import Hints
from .hops import Hops
from .images import Images
from .inside import Inside
from .partition import PartitionPeaks
from .prior_draws import PriorDraws
from .slabs import Slabs
from .tails import Tails

SEEDERS: tuple[Seeder, ...] = (
    Hints(),
    HeavyDraws(),
    PartitionPeaks(),
    Tails(),
    Images(),
    PriorDraws(),
    Slabs(),
    AxisScans(),
    Inside(),
    Hops(),
)
