"""Reads the `prior` argument, in any of its forms."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._basics.box import as_pairs
from ..._basics.checks import as_count
from ..._families.base import MAX_DIMENSIONS
from .base import Entry, Prior, check_size
from .earlier import FromDensity, entry_of, is_result, layout_of
from .entries import Parsed, Parser, is_distribution
from .naming import as_list, check_same_names, given_names, laid_out
from .product import ProductPrior
from .transform import TransformPrior
from .uniform import box_log_density, box_parameters

__all__ = ["Prior", "as_prior", "box_log_density", "box_parameters"]


def as_prior(
    prior: Any, n_dim: object, vectorized: bool | None, names: Any = None, periodic: Any = None
) -> Prior:
    """`vectorized` is None if it is not known whether the likelihood takes batches."""
    size = None if n_dim is None else as_count("n_dim", n_dim)
    keys, ties = None, {}
    if is_result(prior) or is_distribution(prior):
        given = [prior]
    elif isinstance(prior, Mapping):
        keys, given = as_list("prior", prior), list(prior.values())
    elif hasattr(prior, "dists") and hasattr(prior, "keys"):
        # The `Prior` of nautilus, in which a name ties a parameter to an earlier one.
        keys = list(prior.keys)
        ties = {key: to for key, to in zip(keys, prior.dists, strict=True) if isinstance(to, str)}
        given = [0.0 if isinstance(entry, str) else entry for entry in prior.dists]
    elif callable(prior):
        if size is None:
            raise TypeError("a prior that is a transform of the unit cube needs n_dim")
        return TransformPrior(prior, size, vectorized, names, periodic)
    elif hasattr(prior, "lb"):
        given = list(as_pairs(prior))
    elif isinstance(prior, Iterable) and not isinstance(prior, str | set):
        given = as_list("prior", prior)
        if len(given) == 2 and all(isinstance(entry, numbers.Real) for entry in given):
            given = [given]
    else:
        raise TypeError(
            "prior must be a sequence or mapping of distributions, (low, high) pairs and numbers, "
            f"or a transform of the unit cube, but got {prior!r:.200}"
        )
    with np.errstate(all="ignore"):  # the far tails are probed
        parsed = product_of(given, keys, ties, names, periodic)
    if size not in (None, len(parsed.support), parsed.n_dim):
        raise ValueError(f"n_dim is {size}, but the prior has {len(parsed.support)} parameters")
    return parsed


def product_of(
    given: list[Any], keys: list[Any] | None, ties: dict[str, str], names: Any, periodic: Any
) -> ProductPrior:
    if not given:
        raise ValueError(f"infer takes 1 to {MAX_DIMENSIONS} dimensions, but the prior is empty")
    parser, entries, sizes, n_dim, n_columns = Parser(), list[Entry](), [], 0, 0
    for k, each in enumerate(given):
        label = f"axis {keys[k]!r}" if keys else f"axis {n_columns}"
        if is_result(each):
            entry = entry_of(each, keys[k] if keys else None, label)
            parsed = Parsed([entry], len(entry.support) > 1)
        else:
            parsed = parser.parse(each, label)
        entries += parsed.entries
        sizes.append(parsed.n_columns if parsed.is_vector else None)
        n_dim += sum(entry.n_dim for entry in parsed.entries)
        n_columns += parsed.n_columns
        check_size(n_dim, n_columns)
    if keys is None and names is None and len(entries) == 1 and isinstance(entries[0], FromDensity):
        parameters = (model := entries[0].model).parameters
        return ProductPrior(
            entries, parameters.names_of(parameters.own), layout_of(model), periodic, {}
        )
    if keys is None:
        return ProductPrior(entries, *given_names(names, sizes), periodic, {})
    columns, layout = laid_out(keys, sizes)
    check_same_names(names, columns, layout)
    copies = {columns.index(key): columns.index(to) for key, to in ties.items()}
    return ProductPrior(entries, columns, layout, periodic, copies)
