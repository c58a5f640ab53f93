"""Calls the user's transform of the unit cube, in whichever convention it was written."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._basics.checks import as_floats, check_name
from ..._basics.typing import Floats
from .base import check_size

RESULT = "the result of the prior transform"
# A multiple of the rows that a BLAS kernel takes at once, and small beside most batches.
BLOCK_SIZE = 128


class CubeFunction:
    """From rows of the cube to rows of parameters, whose bits do not depend on the other rows."""

    def __init__(self, transform: Callable[[Floats], Any], n_dim: int, may_batch: bool) -> None:
        self._transform = transform
        # What is not finite is dealt with, so it needs no warning. An order to raise is kept.
        self._numpy_settings: Any = {
            kind: "ignore" if action == "warn" else action for kind, action in np.geterr().items()
        }
        # For a transform that returns a dict: the length of each value, or None for a number.
        self.sizes: dict[Any, int | None] | None = None
        self._n_columns: int | None = None
        self._has_edited = False
        probes = np.random.default_rng(0).uniform(0.2, 0.8, (n_dim + 5, n_dim))
        with np.errstate(**self._numpy_settings):
            self._call = self._best_call(probes) if may_batch else self._on_each
            self._n_columns = self._call(probes).shape[1]

    def __call__(self, unit: Floats) -> Floats:
        with np.errstate(**self._numpy_settings):
            return self._call(unit)

    def _best_call(self, probes: Floats) -> Callable[[Floats], Floats]:
        """Some samplers vectorise the transform with the likelihood and others do not, so try both.

        A transform for one point can swallow a batch and return nonsense, hence the comparisons.
        """
        try:
            together = self._on_batch(probes)
            in_blocks = self._in_blocks(probes)
            if not agree(together, in_blocks):
                raise ValueError("the rows depend on each other")
        except Exception:
            self.sizes = None
            return self._on_each
        sizes = self.sizes
        try:
            self.sizes = None
            if not agree(together, self._on_each(probes)):
                return self._on_each
        except Exception:
            pass
        self.sizes = sizes
        try:
            pieces = [self._on_batch(piece) for piece in np.split(probes, [1, 2, 4])]
        except Exception:
            return self._in_blocks
        is_exact = all(
            np.array_equal(together, other, True) for other in (in_blocks, np.vstack(pieces))
        )
        return self._on_batch if is_exact else self._in_blocks

    def _in_blocks(self, unit: Floats) -> Floats:
        """A matrix product rounds by the shape of its operands, so give it just one shape."""
        padded = np.pad(unit, ((0, -len(unit) % BLOCK_SIZE), (0, 0)), "edge")
        blocks = np.split(padded, len(padded) // BLOCK_SIZE)
        return np.vstack([self._on_batch(block) for block in blocks])[: len(unit)]

    def _on_batch(self, unit: Floats) -> Floats:
        points = self._result(unit)
        if points.ndim not in (1, 2) or len(points) != len(unit):
            raise ValueError(
                f"the prior transform must return a row for each of its {len(unit)} points, "
                f"but got shape {points.shape}"
            )
        return np.array(points.reshape(len(unit), -1))

    def _on_each(self, unit: Floats) -> Floats:
        rows: list[Floats] = []
        for point in unit:
            try:
                row = self._result(point)
                expected = self._n_columns or (rows[0].size if rows else row.size)
                if row.ndim > 1 or row.size != expected or row.size == 0:
                    raise ValueError(
                        "the prior transform must return one vector of parameters, always of the "
                        f"same length, but got shape {row.shape}"
                    )
                check_size(0, row.size)
            except BaseException as error:
                error.add_note(f"The prior transform was being evaluated at {point.tolist()}.")
                raise
            rows.append(row.flatten())
        return np.array(rows)

    def _result(self, unit: Floats) -> Floats:
        result = self._transform(cube := unit.copy())
        if result is None:
            self._has_edited = self._has_edited or not np.array_equal(cube, unit)
            if not self._has_edited:
                raise TypeError(
                    "the prior transform must return the parameters or write them into its "
                    "argument, but it returned None and left the argument unchanged"
                )
            return cube
        if isinstance(result, Mapping):
            return self._from_mapping(result, unit.shape[:-1])
        return as_floats(RESULT, result)

    def _from_mapping(self, result: Mapping[Any, Any], batch: tuple[int, ...]) -> Floats:
        for key in result:
            check_name(key)
        arrays = {key: as_floats(f"{key!r} in {RESULT}", value) for key, value in result.items()}
        if not arrays or any(array.ndim > len(batch) + 1 for array in arrays.values()):
            raise ValueError(f"{RESULT} must hold numbers and vectors, but got {result!r:.200}")
        sizes = {key: a.shape[-1] if a.ndim > len(batch) else None for key, a in arrays.items()}
        self.sizes = self.sizes or sizes
        if sizes != self.sizes:
            raise ValueError(
                f"{RESULT} must always have the same names and lengths, but had "
                f"{self.sizes!r:.200} and then {sizes!r:.200}"
            )
        columns = [
            np.broadcast_to(arrays[key] if size else arrays[key][..., None], (*batch, size or 1))
            for key, size in self.sizes.items()
        ]
        return np.concatenate(columns, axis=-1)


def agree(first: Floats, second: Floats) -> bool:
    """But for rounding, in single precision too."""
    if first.shape != second.shape:
        return False
    with np.errstate(all="ignore"):
        spread = np.ptp(np.where(np.isfinite(first), first, 0), axis=0)
        return bool(np.isclose(first, second, 1e-9, 1e-5 * spread, equal_nan=True).all())
