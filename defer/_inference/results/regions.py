"""Cuts the cube into regions along the fit, and joins those that touch into separate modes."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import log_sums
from ..._core.mixture import square_distances
from ..._families.base import triangular
from ..lasting import Regions
from ..ledger import Batch
from ..proposals.fitted import Fitted
from ..proposals.mixture import Mixture
from ..proposals.space import Points, turned
from ..proposals.symmetry import images

# Every draw is compared with every region. Beyond this many, whole islands stand in for them.
MAX_REGIONS = 256
LEAST_BACKGROUND = 1e-3
# Two equal normals five standard deviations apart share this much of their mass, and the log
# density falls this far between them.
TOUCHING_OVERLAP, LEAST_DIP = 0.01, 2.5
# A group of regions that shares this much of its own mass with others is a flank, not a mode.
FLANK_OVERLAP = 0.05
LEAST_MODE_SHARE = 1e-4
MAX_NEIGHBOURS = 24  # of a region, to which saddles are sought
MAX_LINKING_DRAWS = 10_000
MAX_TERMS = 2**21  # at once, of regions times places: a large group has gigabytes of them

known_regions: WeakKeyDictionary[Regions, WeakKeyDictionary[Batch, NDArray[np.int16]]]
known_regions = WeakKeyDictionary()


def regions_of(fitted: Fitted, rng: np.random.Generator) -> Regions:
    n_dim = fitted.parts[0].n_dim
    group = np.arange(n_dim)[None] if fitted.group is None else fitted.group
    parts = list(fitted.safeguards if fitted.is_network else fitted.parts)
    turned_parts = [part.warp.turns for part in parts if part.warp.turns is not None]
    turns = turned_parts[0] if turned_parts else np.zeros(n_dim)
    most = max(MAX_REGIONS // len(group), 1)
    if sum(map(len, parts)) > most:
        parts = [part.hubs(max(most // len(parts), 1)) for part in parts]
    weights, clouds = [], []
    for part in parts:
        for weight, cloud in zip(part.weights, clouds_of(part, rng), strict=True):
            weights += [weight / len(group)] * len(group)
            clouds += [turned(images(cloud, row[None]), turns) for row in group]
    means = np.mean(clouds, axis=2)
    scales = triangular((np.array(clouds) - means[:, :, None]) / np.sqrt(clouds[0].shape[1]))
    if fitted.prior_weight > LEAST_BACKGROUND:
        weights.append(fitted.prior_weight)
        means, scales = np.vstack([means, np.zeros(n_dim)]), np.vstack([scales, [np.eye(n_dim)]])
    return Regions(np.array(weights), means, scales, turns)


def clouds_of(part: Mixture, rng: np.random.Generator) -> list[Floats]:
    """Draws of each component, whose own mean and covariance are exact."""
    normals = np.linalg.qr(rng.standard_normal((2 * part.n_dim + 30, part.n_dim)))[0].T
    normals = np.hstack([normals, -normals]) * np.sqrt(normals.shape[1])
    columns = part.means[:, :, None] + part.scales @ normals
    clouds = (Points.from_warped(each, part.warp).scores for each in columns)
    # Flat coordinates run steeply into the prior's tails, where one draw would rule a covariance.
    return [np.nan_to_num(cloud).clip(*bounds_of(cloud)) for cloud in clouds]


def bounds_of(cloud: Floats) -> tuple[Floats, Floats]:
    middle = np.nan_to_num(np.median(cloud, axis=1, keepdims=True)).clip(-37, 37)
    return np.minimum(middle - 2, -4), np.maximum(middle + 2, 4)


def log_terms(regions: Regions, scores: Floats) -> Floats:
    """`(K, n)`: each region's weighted log density, less a constant."""
    return turned_terms(regions, turned(scores, regions.turns) if regions.turns.any() else scores)


def turned_terms(regions: Regions, scores: Floats) -> Floats:
    log_volumes = np.log(np.diagonal(regions.scales, axis1=1, axis2=2)).sum(axis=1)
    arrays = scores, regions.means, np.linalg.inv(regions.scales)
    terms = square_distances(*(np.ascontiguousarray(each, float) for each in arrays))
    terms *= -0.5
    terms += (np.log(regions.weights) - log_volumes)[:, None]
    return terms


def regions_at(regions: Regions, batch: Batch) -> NDArray[np.int16]:
    """By row. Every estimate of a run asks again, so the answer is kept."""
    known = known_regions.setdefault(regions, WeakKeyDictionary())
    if batch not in known:
        known[batch] = log_terms(regions, batch.scores).argmax(axis=0).astype(np.int16)
    return known[batch]


def joined_over_saddles(regions: Regions, touches: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Labels. From the highest saddle down, two groups join unless both rise well above it."""
    firsts, seconds = np.nonzero(np.triu(touches, 1))
    starts, ends = regions.means[firsts], regions.means[seconds]
    path = starts + np.linspace(0, 1, 9)[:, None, None] * (ends - starts)
    places = np.vstack([regions.means, *path])
    chunks = np.array_split(places, len(places) * len(touches) // MAX_TERMS + 1)
    heights = np.concatenate([log_sums(turned_terms(regions, chunk.T)) for chunk in chunks])
    peaks, saddles = (
        heights[: len(touches)],
        heights[len(touches) :].reshape(len(path), -1).min(axis=0),
    )
    labels = np.arange(len(peaks))
    for pair in np.argsort(-saddles, kind="stable"):
        low, high = sorted(labels[[firsts[pair], seconds[pair]]], key=lambda label: peaks[label])
        if peaks[low] < saddles[pair] + LEAST_DIP:
            labels[labels == low] = high
    return labels


def modes_of(regions: Regions, draws: Floats) -> NDArray[np.intp]:
    """By region, a label for its separate mode. The posterior's draws have equal weights."""
    terms = log_terms(regions, draws)
    shares = np.exp(np.maximum(terms - terms.max(axis=0), -100))
    shares /= shares.sum(axis=0)
    overlaps = shares @ shares.T / draws.shape[1]
    masses = overlaps.sum(axis=1)
    shared_shares = overlaps / np.maximum(np.minimum.outer(masses, masses), 1e-300)
    least = np.sort(shared_shares)[:, -MAX_NEIGHBOURS:][:, :1]
    touches = (shared_shares > TOUCHING_OVERLAP) & (shared_shares >= least)
    labels = joined_over_saddles(regions, touches | touches.T)
    for label in np.argsort(np.bincount(labels, masses), kind="stable")[:-1]:
        if not (is_inside := labels == label).any():
            continue
        shared = np.bincount(labels, overlaps[is_inside].sum(axis=0))
        mass, shared[label] = shared.sum(), 0
        if shared.any() and (mass < LEAST_MODE_SHARE or shared.sum() > FLANK_OVERLAP * mass):
            labels[is_inside] = shared.argmax()
    return labels
