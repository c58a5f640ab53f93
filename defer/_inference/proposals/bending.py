"""A change of coordinates that straightens curved ridges and evens out funnels.

Normals follow a curved tail only piece by piece, and never to its end. So directions are peeled
off one at a time, the most predictable first: each is shifted by a quadratic of the directions
that remain, and divided by a scale whose log is linear in them. The map is triangular, so its
inverse and its Jacobian are exact however poor the fit.
"""

from dataclasses import dataclass

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored

MAX_LOG_SCALE = 12
# A layer has to raise the mean log density by this much, beyond what chance would give.
LEAST_GAIN = 0.02
# A coefficient is kept if it lies this many standard errors from zero.
SIGNIFICANCE = 2.5
N_DIRECTIONS_TRIED = 3


@dataclass(frozen=True, eq=False)
class Layer(Stored):
    """Rotates the first r coordinates, and standardises the last of them given the others."""

    rotation: Floats  # (r, r)
    shift: Floats  # (r, r), a quadratic form in (others, 1)
    flare: Floats  # (r,), the log scale, linear in (others, 1)

    def location_and_log_scale(self, others: Floats) -> tuple[Floats, Floats]:
        terms = with_ones(others)
        location = np.einsum("in,in->n", self.shift @ terms, terms)
        return location, np.clip(self.flare @ terms, -MAX_LOG_SCALE, MAX_LOG_SCALE)


@dataclass(frozen=True, eq=False)
class Bend(Stored):
    """Points are columns."""

    origin: Floats
    scale: Floats  # a Cholesky factor; the first step whitens by it
    layers: tuple[Layer, ...]

    def straighten(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The new coordinates, and the log of the old volume in a unit of the new."""
        straight = np.linalg.inv(self.scale) @ (coordinates - self.origin[:, None])
        log_volumes = np.full(straight.shape[1], np.log(np.diag(self.scale)).sum())
        for layer in self.layers:
            last = len(layer.flare) - 1
            straight[: last + 1] = layer.rotation @ straight[: last + 1]
            location, log_scale = layer.location_and_log_scale(straight[:last])
            straight[last] = (straight[last] - location) * np.exp(-log_scale)
            log_volumes += log_scale
        return straight, log_volumes

    def corrected(
        self, coordinates: Floats, slopes: Floats, masses: Floats, errors: Floats
    ) -> "Bend":
        """One scoring step, with the model's own, known expectations as control variates.

        By point, `slopes` is minus the gradient of the model's log density in the new coordinates,
        and `errors` the target's mass less the model's.
        """
        remaining = np.linalg.inv(self.scale) @ (coordinates - self.origin[:, None])
        layers = []
        for layer in self.layers:
            rotated = layer.rotation @ remaining
            remaining, slope = rotated[:-1], slopes[len(rotated) - 1]
            location, log_scale = layer.location_and_log_scale(remaining)
            per_scale, terms = np.exp(-log_scale), with_ones(remaining)
            shift_scores = products(terms) * (slope * per_scale)
            flare_scores = terms * (slope * (rotated[-1] - location) * per_scale - 1)
            shift = layer.shift.copy()
            shift[np.triu_indices(len(terms))] += scoring_step(shift_scores, masses, errors)
            flare = layer.flare + scoring_step(flare_scores, masses, errors)
            layers.append(Layer(layer.rotation, shift, flare))
        return Bend(self.origin, self.scale, tuple(layers))

    def restore(self, straight: Floats) -> Floats:
        bent = straight.copy()
        for layer in reversed(self.layers):
            last = len(layer.flare) - 1
            location, log_scale = layer.location_and_log_scale(bent[:last])
            # Squares of squares would overflow; such a point is far outside the prior anyway.
            bent[last] = np.clip(location + bent[last] * np.exp(log_scale), -1e30, 1e30)
            bent[: last + 1] = layer.rotation.T @ bent[: last + 1]
        return np.asarray(self.scale @ bent + self.origin[:, None])


def with_ones(rows: Floats) -> Floats:
    return np.vstack([rows, np.ones(rows.shape[1])])


def products(rows: Floats) -> Floats:
    first, second = np.triu_indices(len(rows))
    return np.asarray(rows[first] * rows[second])


def scoring_step(scores: Floats, masses: Floats, errors: Floats) -> Floats:
    n_effective = masses.sum() ** 2 / (masses @ masses)
    rate = n_effective / (n_effective + 2 * len(scores))
    return np.asarray(rate * np.linalg.solve(gram(scores, masses), scores @ errors))


def fit_bend(coordinates: Floats, weights: Floats) -> Bend | None:
    """None if the weighted points show no curve or funnel, or are too few to tell."""
    weights = weights / weights.sum()
    n_effective, n_dim = 1 / (weights @ weights), len(coordinates)
    if n_effective < (n_dim + 1) * (n_dim + 2) / 2 + 10:
        return None
    origin = coordinates @ weights
    offsets = coordinates - origin[:, None]
    layers = []
    try:
        scale = np.linalg.cholesky((offsets * weights) @ offsets.T)
        remaining = np.linalg.inv(scale) @ offsets
        axes = scale.T  # the user's axes, as columns in the remaining coordinates
        while len(remaining) > 1:
            options = [
                (*fit_layer(remaining, weights, rotation), rest)
                for rotation, rest in promising_rotations(remaining, weights, axes)
            ]
            if not options or max(option[0] for option in options) < LEAST_GAIN:
                break
            _, layer, axes = max(options, key=lambda option: option[0])
            layers.append(layer)
            remaining = layer.rotation[:-1] @ remaining
    except np.linalg.LinAlgError:
        return None
    return Bend(origin, scale, tuple(layers)) if layers else None


def promising_rotations(
    whitened: Floats, weights: Floats, axes: Floats
) -> list[tuple[Floats, Floats]]:
    """Rotations that put a skewed direction last, each with the axes that then remain.

    The directions are the user's own axes, and the one that quadratics predict best.
    """
    n_dim = len(whitened)
    features = products(whitened)
    first, second = np.triu_indices(n_dim)
    third = np.empty((n_dim, n_dim, n_dim))
    third[:, first, second] = third[:, second, first] = crossed = (whitened * weights) @ features.T

    def skew(direction: Floats) -> float:
        across = np.eye(n_dim) - np.outer(direction, direction)
        return float(np.square(across @ np.tensordot(direction, third, 1)).sum())

    directions = np.linalg.inv(axes)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    skews = np.array([skew(direction) for direction in directions])
    chance = 2 * n_dim**2 * (weights @ weights)
    if skews.max() < 4 * LEAST_GAIN + chance:
        return []
    features -= (features @ weights)[:, None]
    explained = crossed @ np.linalg.solve(gram(features, weights), crossed.T)
    tried = [
        *directions[np.argsort(-skews)[:N_DIRECTIONS_TRIED]],
        np.linalg.eigh(explained)[1][:, -1],
    ]

    rotations = []
    for direction in tried:
        dropped = np.argmax(np.abs(direction @ axes) / np.linalg.norm(axes, axis=0))
        rest = np.delete(axes, dropped, axis=1)
        basis = np.linalg.qr(np.column_stack([direction, rest]))[0].T
        rotations.append((np.roll(basis, -1, axis=0), basis[1:] @ rest))
    return rotations


def fit_layer(whitened: Floats, weights: Floats, rotation: Floats) -> tuple[float, Layer]:
    """The layer, after its gain in mean log density."""
    rotated = rotation @ whitened
    terms, values = with_ones(rotated[:-1]), rotated[-1]
    features = products(terms)
    log_scales = np.zeros(len(values))
    for _ in range(3):
        shift = sparse_regression(features, values, weights * np.exp(-2 * log_scales))
        squares = np.square(values - shift @ features)
        # The small offset keeps a residual of nearly zero from counting as an outlier.
        offsets = 0.05 * np.exp(2 * log_scales) * (weights @ (squares * np.exp(-2 * log_scales)))
        flare = sparse_regression(terms, 0.55 * np.log(squares + offsets + 1e-300), weights)
        log_scales = np.clip(flare @ terms, -MAX_LOG_SCALE, MAX_LOG_SCALE)
    excess = 0.5 * np.log(weights @ (squares * np.exp(-2 * log_scales)) + 1e-300)
    flare[-1] += excess

    form = np.zeros((len(terms), len(terms)))
    form[np.triu_indices(len(terms))] = shift
    n_coefficients = np.count_nonzero(shift) + np.count_nonzero(flare)
    gain = (
        -(weights @ log_scales + excess)
        - SIGNIFICANCE**2 * n_coefficients * (weights @ weights) / 2
    )
    return float(gain), Layer(rotation, form, flare)


def gram(features: Floats, weights: Floats) -> Floats:
    matrix = (features * weights) @ features.T
    return np.asarray(matrix + 1e-12 * np.trace(matrix) * np.eye(len(matrix)))


def sparse_regression(features: Floats, values: Floats, weights: Floats) -> Floats:
    """Weighted least squares on the significant features, and on the last, the constant."""
    matrix, crossed = gram(features, weights), features @ (weights * values)
    inverse = np.linalg.inv(matrix)
    coefficients = inverse @ crossed
    influence = inverse @ (features * (weights * (values - coefficients @ features)))
    kept = coefficients**2 > SIGNIFICANCE**2 * np.einsum("in,in->i", influence, influence)
    kept[-1] = True
    sparse = np.zeros(len(features))
    sparse[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], crossed[kept])
    # Features that only matter together each look insignificant.
    lost = (sparse - coefficients) @ matrix @ (sparse - coefficients)
    residual = weights @ np.square(values - coefficients @ features)
    allowed = 3 * len(features) * (weights @ weights) / weights.sum() ** 2
    return sparse if lost < allowed * residual else coefficients
