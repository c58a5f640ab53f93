"""Where a flow may start: which direction comes first matters, and training hardly changes it."""

from dataclasses import replace

import numpy as np

from .._basics.typing import Floats
from .._families.base import triangular
from .._families.flow import Block, Flow

N_DRIVERS = 8  # the most directions that may set the scales of all the others


def whitenings(coordinates: Floats, masses: Floats) -> list[Flow]:
    """Flows with no blocks yet, one for each of three orders.

    - The user's axes, with those first that drive the others' scales, as hyperparameters do.
    - The principal axes, widest first, since a ridge bends its narrow directions.
    - The user's axes as they stand, for a chain.
    """
    origin = coordinates @ masses
    offsets = coordinates - origin[:, None]
    scale = triangular((offsets * np.sqrt(masses))[None])[0]
    axes, widths, _ = np.linalg.svd(scale)
    given = np.linalg.inv(scale)
    order = np.argsort(-drives(offsets, masses, given), kind="stable")
    driven = np.linalg.inv(triangular(scale[order][None])[0]) @ np.eye(len(origin))[order]
    return [Flow(origin, each, ()) for each in (driven, (axes / widths).T, given)]


def rescaling(flow: Flow, rng: np.random.Generator) -> Flow:
    """The same map, but its first axes may learn to scale the others before they are mixed.

    That centres a hierarchical model whose data are strong. The flow must have no blocks, and its
    whitening must take the axes one after another.
    """
    n_dim, scale = len(flow.origin), np.linalg.inv(flow.whitening)
    spreads = np.linalg.norm(scale, axis=1)
    order = np.argsort((abs(flow.whitening) * spreads > 1e-9).argmax(axis=0), kind="stable")
    scaling = replace(Block.identity(n_dim, 0, rng), n_drivers=N_DRIVERS)
    linear = np.pad((flow.whitening * spreads)[:, order], ((0, 0), (1, 0)))
    mixing = replace(scaling, linear=linear, n_drivers=0)
    return Flow(flow.origin, np.diag(1 / spreads)[order], (scaling, mixing))


def drives(offsets: Floats, masses: Floats, whitening: Floats) -> Floats:
    """By axis, how well it predicts the size of each other axis's residual given all the rest."""

    def standardised(rows: Floats) -> Floats:
        return np.asarray(rows / np.sqrt(np.square(rows) @ masses)[:, None])

    sizes = np.log(np.square(standardised(whitening.T @ (whitening @ offsets))) + 0.1)
    covariances = standardised(offsets) * masses @ sizes.T
    np.fill_diagonal(covariances, 0)
    return np.asarray(np.square(covariances).sum(axis=1))
