"""Unwinds a ridge that goes round an angle as the other parameters change.

Such a ridge is cut into many pieces by the angle's faces. Once a polynomial of the other axes has
been taken from the angle, modulo 1, it is one piece again, which one flow can follow.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._basics.weights import capped, evenly_picked
from ..._families.base import triangular
from ..ledger import Rows
from .fitted import Fitted
from .flow_growing import without_copies
from .flow_lessons import Sharing
from .mixture import Mixture
from .space import Points, Twist, Warp

MAX_UNWOUND_DIM = 32
N_POINTS, N_NEIGHBOURS, POINTS_PER_TERM, N_PASSES = 1500, 3, 8, 8
# This share of the points must lie near each face, and be on another turn than the rest.
NEAR_FACE, LEAST_SHARE = 0.1, 0.015
# Of the angles that remain: 1 if they are equal, and this for a spread of a fourteenth of a turn.
LEAST_RESULTANT = 0.9


def unwound(
    fit: Fitted, rows: Rows, may_wrap: NDArray[np.bool_], rng: np.random.Generator
) -> Fitted:
    """A fit of normals, in twisted coordinates if any axis gains by them."""
    warp, log_weights = fit.parts[0].warp, rows.values - rows.log_proposals
    if len(warp) > MAX_UNWOUND_DIM or warp.twists or not np.isfinite(log_weights).any():
        return fit
    axes = at_both_faces(warp.moved(rows.scores[:, typical(log_weights)]))
    if not len(axes := axes[may_wrap[axes]]):
        return fit
    main = without_copies(fit.parts[0], fit.group)
    for part in fit.parts[1:]:
        main = main.joined(part)
    portion = Sharing(replace(fit, parts=(main,)), rows).portion(0, rng)
    if not portion.can_teach:
        return fit
    points = portion.points.take(typical(portion.log_weights))
    for axis in axes:
        if twist := fitted_twist(warp.moved(points.scores), axis):
            warp = replace(warp, twists=(*warp.twists, twist))
    parts = refitted(main, points, warp) if warp.twists else ()
    return replace(fit, parts=parts, safeguards=fit.safeguards + fit.parts) if parts else fit


def typical(log_weights: Floats) -> NDArray[np.intp]:
    """Distinct rows that stand for the posterior, or for something a little wider."""
    weights = capped(log_weights, N_POINTS / 4)
    return np.unique(evenly_picked(np.log(weights + 1e-300), N_POINTS))


def at_both_faces(scores: Floats) -> NDArray[np.intp]:
    shares = [(ndtr(side * scores) < NEAR_FACE).mean(axis=1) for side in (-1, 1)]
    return np.flatnonzero(np.minimum(*shares) > LEAST_SHARE)


def wrapped(turns: Floats) -> Floats:
    return np.asarray(turns - np.rint(turns))


def resultant(turns: Floats) -> complex:
    return complex(np.exp(2j * np.pi * turns).mean())


def fitted_twist(scores: Floats, axis: int) -> Twist | None:
    """The one that brings the points to the middle of the axis, if they wind round it."""
    unit, (n_dim, n) = ndtr(scores), scores.shape
    if n < POINTS_PER_TERM * n_dim + 30 or n_dim < 2:
        return None
    is_other, origin = np.arange(n_dim) != axis, unit.mean(axis=1)
    scale = triangular(((unit - origin[:, None])[is_other] / math.sqrt(n))[None])[0]
    whitening = np.linalg.inv(scale) @ np.eye(n_dim)[is_other]
    plain = Twist(int(axis), origin, whitening, np.zeros((n_dim, n_dim)))
    inputs = plain.inputs(scores)
    squares = np.square(inputs).sum(axis=0) - 2 * inputs.T @ inputs
    np.fill_diagonal(squares, np.inf)
    neighbours = np.argpartition(squares, N_NEIGHBOURS, axis=1)[:, :N_NEIGHBOURS].T

    best, least = None, LEAST_RESULTANT
    firsts, seconds = np.triu_indices(n_dim)  # the constant, the linear terms, then the rest
    for n_terms in n_dim, len(firsts):
        if n < POINTS_PER_TERM * n_terms:
            break
        places = firsts[:n_terms], seconds[:n_terms]
        terms = inputs[places[0]] * inputs[places[1]]
        fitted = circular_regression(terms, unit[axis], neighbours)
        turns, length = np.rint(unit[axis] - fitted @ terms), 0.0
        if np.mean(turns != np.median(turns)) > LEAST_SHARE:
            length = abs(resultant(unit[axis] - fitted @ terms))
        if length > least:
            form = np.zeros((n_dim, n_dim))
            form[places] = -fitted
            form[0, 0] += 0.5
            best, least = replace(plain, form=form), math.sqrt(length)  # half the variance
    return best


def circular_regression(terms: Floats, angles: Floats, neighbours: NDArray[np.intp]) -> Floats:
    """Coefficients of the terms, of which the first is 1. Angles are in turns.

    Neighbours mostly differ by less than half a turn, so their differences give the start. The
    fit then spreads from the middle of the points, so that none is put on the wrong turn.
    """
    steps = (terms[:, neighbours] - terms[:, None]).reshape(len(terms), -1)
    rises, fitted = (angles[neighbours] - angles).ravel(), np.zeros(len(terms))
    solver = np.linalg.pinv(steps @ steps.T, hermitian=True) @ steps
    for _ in range(N_PASSES):
        fitted += solver @ wrapped(rises - fitted @ steps)
    order = np.argsort(np.square(terms).sum(axis=0), kind="stable")
    for share in np.minimum(np.linspace(0.25, 1.5, N_PASSES), 1):
        rows = order[: int(share * len(order))]
        errors = angles[rows] - fitted @ terms[:, rows]
        fitted[0] += (shift := np.angle(resultant(errors)) / (2 * np.pi))
        errors = wrapped(errors - shift)
        weighted = terms[:, rows] * np.cos(np.pi * errors) ** 8
        normal = weighted @ terms[:, rows].T + np.eye(len(terms))
        fitted += np.linalg.solve(normal, weighted @ errors)
    return fitted


def refitted(mixture: Mixture, points: Points, warp: Warp) -> tuple[Mixture, ...]:
    """The components whose points the twists gather, fitted to those; and the rest as they are."""
    axes, owners = [twist.axis for twist in warp.twists], mixture.nearest(points)
    warp = replace(warp, is_open=warp.is_open & ~np.isin(np.arange(len(warp)), axes))
    coordinates, _ = points.warped(warp)
    is_left, sizes, means, scales = np.ones(len(mixture), bool), [], [], []
    for component in np.flatnonzero(np.bincount(owners) > 2 * len(warp)):
        own = coordinates[:, owners == component]
        if np.cos(2 * np.pi * own[axes]).mean(axis=1).min() > LEAST_RESULTANT**2:
            is_left[component] = False
            sizes.append(own.shape[1])
            means.append(own.mean(axis=1))
            scales.append(triangular(((own - means[-1][:, None]) / math.sqrt(sizes[-1]))[None])[0])
    if not sizes:
        return ()
    weights = np.array(sizes) * (mixture.weights[~is_left].sum() / sum(sizes))
    gathered = Mixture(warp, weights, np.array(means), np.array(scales))
    return (gathered, mixture.take(is_left)) if is_left.any() else (gathered,)
