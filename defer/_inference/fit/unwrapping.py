"""Phase unwrapping, for a ridge that goes round an angle as the other parameters change.

Such a ridge is cut into many pieces by the angle's faces. Once a polynomial of the other axes has
been taken from the angle, modulo 1, it is one piece again, which one flow can follow.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._families.base import triangular
from .cube import CubeTransform, Unwrapping

N_NEIGHBOURS, POINTS_PER_TERM, N_PASSES = 3, 8, 8
# This share of the points must lie near a face.
NEAR_FACE, LEAST_SHARE = 0.1, 0.015
# Of the angles that remain: 1 if they are equal, and this for a spread of a fourteenth of a turn.
LEAST_RESULTANT = 0.9


def unwrapped(transform: CubeTransform, z: Floats) -> CubeTransform:
    """With an unwrapping of each periodic axis whose boundary these draws reach, if they allow."""
    is_near = abs(ndtr(transform.moved(z)[transform.periodic_axes]) - 0.5) > 0.5 - NEAR_FACE
    for axis in transform.periodic_axes[is_near.mean(axis=1) > LEAST_SHARE]:
        others = tuple(each for each in transform.unwrappings if each.axis != axis)
        if found := fitted_unwrapping(replace(transform, unwrappings=others).moved(z), axis):
            is_open = transform.is_open & (np.arange(len(z)) != axis)
            transform = CubeTransform(is_open, transform.offsets, (*others, found))
    return transform


def wrapped(turns: Floats) -> Floats:
    return np.asarray(turns - np.rint(turns))


def resultant(turns: Floats) -> complex:
    return complex(np.exp(2j * np.pi * turns).mean())


def fitted_unwrapping(z: Floats, axis: int) -> Unwrapping | None:
    """The one that brings the points to the middle of the axis, if the others predict it."""
    unit, (n_dim, n) = ndtr(z), z.shape
    if n < POINTS_PER_TERM * n_dim + 30 or n_dim < 2:
        return None
    is_other, origin = np.arange(n_dim) != axis, unit.mean(axis=1)
    scale = triangular(((unit - origin[:, None])[is_other] / math.sqrt(n))[None])[0]
    whitening = np.linalg.inv(scale) @ np.eye(n_dim)[is_other]
    plain = Unwrapping(int(axis), origin, whitening, np.zeros((n_dim, n_dim)))
    inputs = plain.inputs(z)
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
