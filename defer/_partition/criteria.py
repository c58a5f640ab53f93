"""The settings of the paper's division criteria."""

from dataclasses import dataclass

from .._basics.checks import as_count, as_flag, as_number_above
from .._core.criteria import HIGH_CELL_LIMIT

MAX_REPRESENTERS = 10_000


@dataclass(frozen=True)
class Criteria:
    """Which cells a step divides. The defaults are the paper's, and rarely need changing.

    Attributes:
        linear: Divide cells on the subspaces through the high-mass cells (CR2).
        balls: Divide cells around the high-mass cells (CR3).
        alpha: A high-mass cell holds at least this many times the average mass.
        beta: CR1 passes over a cell that could not hold this many times the average mass.
        phi: The diameter of a ball, over that of its cell.
        n_high: The most high-mass cells in a step (M), up to 12. By default `min(5, D)`.
        n_linear: Random points on each subspace (l).
        n_ball: Random points in each ball (b). By default `D`.
    """

    linear: bool = True
    balls: bool = True
    alpha: float = 20
    beta: float = 1
    phi: float = 1.2
    n_high: int | None = None
    n_linear: int = 1
    n_ball: int | None = None

    def __post_init__(self) -> None:
        checked = {
            "linear": as_flag("linear", self.linear),
            "balls": as_flag("balls", self.balls),
            "alpha": as_number_above("alpha", self.alpha, 0),
            "beta": as_number_above("beta", self.beta, 0),
            "phi": as_number_above("phi", self.phi, 1),
            "n_linear": as_count("n_linear", self.n_linear, least=0, most=MAX_REPRESENTERS),
        }
        if self.n_high is not None:
            checked["n_high"] = as_count("n_high", self.n_high, most=HIGH_CELL_LIMIT)
        if self.n_ball is not None:
            checked["n_ball"] = as_count("n_ball", self.n_ball, least=0, most=MAX_REPRESENTERS)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


DEFAULT_CRITERIA = Criteria()


def as_criteria(value: object) -> Criteria:
    if not isinstance(value, Criteria):
        raise TypeError(f"criteria must be a defer.Criteria, but got {value!r}")
    return value
