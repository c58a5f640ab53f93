"""Phase unwrapping, for a ridge that goes round an angle as the other parameters change.

Such a ridge is cut into many pieces by the angle's faces. Once a polynomial of the other axes has
been taken from the angle, modulo 1, it is one piece again, which one flow can follow.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Flags, Floats
from ..._basics.weights import evenly_picked
from ..._families.base import triangular
from .cube import CubeTransform, Unwrapping

N_POINTS, N_NEIGHBOURS, POINTS_PER_TERM, N_PASSES = 1200, 3, 8, 8
# This share of the points must lie near a face.
NEAR_FACE, LEAST_SHARE = 0.1, 0.015
# The resultant of the angles that remain: 1 if they are equal, and this for a seventh of a turn.
LEAST_RESULTANT = 0.67
MOST_LEFT = 0.6  # of the points near faces, or it is not worth disturbing a fit


def unwrapped(transform: CubeTransform, z: Floats, masses: Floats) -> CubeTransform:
    """With an unwrapping of each periodic axis whose boundary these draws reach, if they allow.

    Each may depend on those before it, so a chain of angles is unwrapped link by link.
    """
    if not len(transform.periodic_axes):
        return transform
    z = z[:, np.unique(evenly_picked(np.log(masses + 1e-300), N_POINTS))]
    before = transform.moved(z)
    shares = shares_near_faces(before[transform.periodic_axes])
    done = [each.axis for each in transform.unwrappings]
    if not len(axes := np.union1d(transform.periodic_axes[shares > LEAST_SHARE], done).astype(int)):
        return transform
    new, is_input = replace(transform, unwrappings=()), ~np.isin(np.arange(len(z)), axes)
    moved = new.moved(z)
    for axis in axes:
        if found := fitted_unwrapping(moved, axis, is_input):
            is_open = new.is_open & (np.arange(len(z)) != axis)
            new = CubeTransform(is_open, new.offsets, (*new.unwrappings, found))
            moved = found.applied(moved, 1)
        is_input[axis] = True
    is_better = shares_near_faces(moved[new.periodic_axes]).sum() < MOST_LEFT * shares.sum()
    # An unwrapping that was fitted to a short stretch is wrong further along.
    is_better |= bool(done) and spread(moved[axes]) < MOST_LEFT**2 * spread(before[axes])
    return new if is_better else transform


def shares_near_faces(z: Floats) -> Floats:
    return np.asarray((abs(ndtr(z) - 0.5) > 0.5 - NEAR_FACE).mean(axis=1))


def spread(z: Floats) -> float:
    """The sum of the angles' circular variances."""
    return sum(1 - abs(resultant(each)) for each in ndtr(z))


def wrapped(turns: Floats) -> Floats:
    return np.asarray(turns - np.rint(turns))


def resultant(turns: Floats) -> complex:
    return complex(np.exp(2j * np.pi * turns).mean())


def fitted_unwrapping(z: Floats, axis: int, is_input: Flags) -> Unwrapping | None:
    """The one that brings the points to the middle of the axis, if those others predict it."""
    unit, n_dim, n = ndtr(z), int(is_input.sum()) + 1, z.shape[1]
    if n < POINTS_PER_TERM * n_dim + 30 or n_dim < 2:
        return None
    origin = unit.mean(axis=1)
    scale = triangular(((unit - origin[:, None])[is_input] / math.sqrt(n))[None])[0]
    whitening = np.linalg.inv(scale) @ np.eye(len(z))[is_input]
    plain = Unwrapping(int(axis), origin, whitening, np.zeros((n_dim, n_dim)))
    inputs = plain.inputs(z)
    squares = np.square(inputs).sum(axis=0) - 2 * inputs.T @ inputs
    np.fill_diagonal(squares, np.inf)
    neighbours = np.argpartition(squares, N_NEIGHBOURS, axis=1)[:, :N_NEIGHBOURS].T

    best, least = None, max(LEAST_RESULTANT, abs(resultant(unit[axis])))
    firsts, seconds = np.triu_indices(n_dim)  # the constant, the linear terms, then the rest
    for n_terms in n_dim, len(firsts):
        if n < POINTS_PER_TERM * n_terms:
            break
        places = firsts[:n_terms], seconds[:n_terms]
        terms = inputs[places[0]] * inputs[places[1]]
        fitted = circular_regression(terms, unit[axis], neighbours)
        if (length := abs(resultant(unit[axis] - fitted @ terms))) > least:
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
