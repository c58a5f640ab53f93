"""Cuts the cube into regions along the fit, and joins those that touch into separate modes."""

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats, Indices
from ..._basics.weights import evenly_picked, log_sums
from ..._core.mixture import square_distances
from ..._families.autoregressive import Autoregressive
from ..._families.base import triangular
from ..._families.factorised import Factorised
from ..._families.mixture import NormalMixture
from ..fit.cube import shifted
from ..fit.folding import images
from ..fit.laplace import KnownModes
from ..fit.parts import Fit, Part
from ..run.ledger import Batch
from ..run.persistent import Regions

# Every draw is compared with every region. The lightest beyond these are left out.
MAX_REGIONS = 720
# Two equal normals five standard deviations apart share this much of their mass, and the log
# density falls this far between them.
TOUCHING_OVERLAP, LEAST_DIP = 0.01, 2.5
# A group of regions that shares this much of its own mass with others is a flank, not a mode.
FLANK_OVERLAP = 0.05
LEAST_MODE_SHARE, LOOSE_END = 1e-4, 0.05  # of the mass
# Saddles are sought to so many neighbours of a region, at least and at most, and so many in all.
NEIGHBOURS, N_SADDLES = (4, 24), 2000
MAX_LINKING_DRAWS = 10_000
MAX_TERMS = 2**21  # at once, of regions times places: a large group has gigabytes of them


def regions_of(fit: Fit, modes: KnownModes, rng: np.random.Generator) -> Regions:
    """A normal for each component of a mixture, and for each flow, at each of its images."""
    group, n_dim = modes.folding.group, len(modes.is_periodic)
    if len(modes) and any(isinstance(part.family, Autoregressive | Factorised) for part in fit):
        fit = (modes.heaviest(),)
    elif len(modes) and len(fit) > 1:  # a part that holds no mode is the end of another's ridge
        claims = np.array([part.log_density(modes.tops) + np.log(part.weight) for part in fit])
        fit = tuple(fit[number] for number in np.unique(claims.argmax(axis=0)))
    offsets = fit[0].transform.offsets
    offsets = np.zeros(n_dim) if offsets is None else np.nan_to_num(offsets)
    weights, clouds = (
        np.concatenate(each) for each in zip(*(clouds_of(p, rng) for p in fit), strict=True)
    )
    heaviest = np.argsort(-weights, kind="stable")[: MAX_REGIONS // len(group)]
    z = shifted(images(np.hstack(list(clouds[heaviest])), group), offsets)
    clouds = z.reshape(n_dim, len(group) * len(heaviest), -1).transpose(1, 0, 2)
    # Flat coordinates run steeply into the prior's tails, where one draw would rule a covariance.
    middles = np.median(clouds, axis=2, keepdims=True).clip(-37, 37)
    clouds = clouds.clip(np.minimum(middles - 2, -4), np.maximum(middles + 2, 4))
    means = clouds.mean(axis=2)
    scales = triangular((clouds - means[:, :, None]) / np.sqrt(clouds.shape[2]))
    regions = Regions(np.tile(weights[heaviest], len(group)) / len(group), means, scales, offsets)
    return without_loose_ends(regions, modes, rng) if 0 < len(modes) < len(heaviest) else regions


def without_loose_ends(regions: Regions, modes: KnownModes, rng: np.random.Generator) -> Regions:
    """A light group of regions that holds no mode is the end of a ridge, not a mode of its own."""
    rows = evenly_picked(np.log(regions.weights), 1000)
    steps = regions.scales[rows] @ rng.standard_normal((len(rows), regions.means.shape[1], 1))
    labels = modes_of(regions, shifted((regions.means[rows] + steps[..., 0]).T, -regions.turns))
    tops = images(modes.tops, modes.folding.group)
    is_kept = np.isin(labels, labels[log_terms(regions, tops).argmax(axis=0)])
    is_kept |= np.bincount(labels, regions.weights)[labels] > LOOSE_END / len(modes.folding)
    return Regions(
        regions.weights[is_kept], regions.means[is_kept], regions.scales[is_kept], regions.turns
    )


def clouds_of(part: Part, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """By component, its weight and some draws, whose own mean and covariance are exact."""
    family, n_dim = part.family, part.family.n_dim
    normals = np.linalg.qr(rng.standard_normal((2 * n_dim + 30, n_dim)))[0].T
    normals = np.hstack([normals, -normals]) * np.sqrt(normals.shape[1])
    if isinstance(family, NormalMixture):
        weights, points = (
            family.weights,
            np.hstack(family.means[:, :, None] + family.scales @ normals),
        )
    else:
        weights, points = np.ones(1), family.inverse(normals)
    z = np.nan_to_num(part.transform.inverse(points))
    return part.weight * weights, z.reshape(n_dim, len(weights), -1).transpose(1, 0, 2)


def log_terms(regions: Regions, z: Floats) -> Floats:
    """`(K, n)`: each region's weighted log density, less a constant."""
    return shifted_terms(regions, shifted(z, regions.turns))


def shifted_terms(regions: Regions, z: Floats) -> Floats:
    log_volumes = np.log(np.diagonal(regions.scales, axis1=1, axis2=2)).sum(axis=1)
    arrays = z, regions.means, np.linalg.inv(regions.scales)
    terms = square_distances(*(np.ascontiguousarray(each, float) for each in arrays))
    terms *= -0.5
    terms += (np.log(regions.weights) - log_volumes)[:, None]
    return terms


def regions_at(regions: Regions, batches: list[Batch]) -> NDArray[np.intp]:
    return np.concatenate([log_terms(regions, batch.z).argmax(axis=0) for batch in batches])


def ridgelines(regions: Regions, firsts: Indices, seconds: Indices, shares: Floats) -> Floats:
    """`(shares, pairs, D)`, on the curve through their peaks and saddles (Ray and Lindsay 2005)."""
    # Along axes that suit both: the covariances of a thin ridge are too ill-conditioned to add.
    whitening = np.linalg.inv(regions.scales)[firsts]
    axes, ratios, _ = np.linalg.svd(whitening @ regions.scales[seconds])
    gaps = axes.mT @ (whitening @ (regions.means[seconds] - regions.means[firsts])[:, :, None])
    ways = shares / (shares + (1 - shares) * ratios[:, :, None] ** 2)
    steps = regions.scales[firsts] @ (axes @ (ways * gaps))
    return np.asarray(regions.means[firsts] + steps.transpose(2, 0, 1))


def joined_over_saddles(regions: Regions, touches: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Labels. From the highest saddle down, two groups join unless both rise well above it."""
    firsts, seconds = np.nonzero(np.triu(touches, 1))
    path = ridgelines(regions, firsts, seconds, np.arange(1, 8) / 8)
    places = np.vstack([regions.means, *path])
    chunks = np.array_split(places, len(places) * len(touches) // MAX_TERMS + 1)
    heights = np.concatenate([log_sums(shifted_terms(regions, chunk.T)) for chunk in chunks])
    peaks, between = np.split(heights, [len(touches)])
    saddles = np.min([peaks[firsts], *between.reshape(len(path), -1), peaks[seconds]], axis=0)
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
    n_neighbours = np.clip(N_SADDLES // len(masses), *NEIGHBOURS)
    least = np.sort(shared_shares)[:, -n_neighbours:][:, :1]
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
