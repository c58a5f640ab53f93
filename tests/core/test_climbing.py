"""Steps in the cube and a climb's iteration, against plain NumPy for one climber."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri

from defer._core.climbing import JITTER_POINTS, Iteration
from defer._core.cube import KNEE_SLOPE, KNEE_Z, PRIOR_SCALE, Cube, coordinates_of, narrowed
from defer._inference.search.climbers import Climbers
from defer._inference.search.transform import SearchTransform

seeds, dims = st.integers(0, 1000), st.integers(1, 5)


@given(dims, st.integers(0, 70), seeds)
def test_coordinates_are_the_cube_within_the_knee(n_dim, n, seed):
    rng = np.random.default_rng(seed)
    z, is_open = rng.normal(0, 3, (n_dim, n)), rng.random(n_dim) < 0.3
    coordinates, log_priors = coordinates_of(z, is_open)
    inner = z.clip(-KNEE_Z, KNEE_Z) * ~is_open[:, None]
    slopes = np.where(is_open, PRIOR_SCALE, KNEE_SLOPE)[:, None]
    assert_allclose(coordinates, ndtr(inner) - 0.5 + slopes * (z - inner), 1e-15, 1e-15)
    assert_allclose(log_priors, 0.5 * (inner**2 - z**2).sum(axis=0), 1e-12, 1e-14)


@given(dims, seeds)
def test_steps_are_straight_until_they_near_a_face(n_dim, seed):
    rng = np.random.default_rng(seed)
    kinds = rng.integers(3, size=n_dim)
    cube, z, steps = Cube(kinds == 1, kinds == 2), *np.split(rng.normal(size=(3, 9, n_dim)), [1], 1)
    steps, u = 0.3 * steps, ndtr(z)
    ends, is_bent = cube.moved(z[:, 0], steps)
    low, high = 0.1 * u / (u + steps), 0.1 * (1 - u) / (1 - u - steps)
    straight = np.where(kinds == 2, (u + steps) % 1, u + steps)
    is_low, is_high = straight < 0.1 * u, 1 - straight < 0.1 * (1 - u)
    bent = np.where(is_low, 0.1 * u / (2 - 1 / low), 1 - 0.1 * (1 - u) / (2 - 1 / high))
    wanted = ndtri(np.where(bends := (is_low | is_high) & (kinds == 0), bent, straight))
    assert_allclose(ends, np.where(kinds == 1, z + steps / PRIOR_SCALE, wanted), atol=1e-9)
    assert_array_equal(is_bent, bends.any(axis=2))
    ways = np.where(kinds == 0, 0.9 * np.where(steps > 0, 1 - u, u), 1)
    assert_allclose(cube.room(z[:, 0], steps), (ways / abs(steps)).min(axis=2))
    squares = z[:, 0] ** 2 * (kinds == 0)
    assert_allclose(cube.prior_widths(z[:, 0]) ** -2, 2 * np.pi * np.exp(squares) * (1 + squares))


def slowly_narrowed(frame, widths):
    for _ in widths:
        rows = frame[: len(widths)] / widths[:, None]
        widest = rows[(lengths := np.linalg.norm(rows, axis=1)).argmax()] / lengths.max()
        if lengths.max() >= 1.05:
            frame = frame - (1 - 1 / lengths.max()) * np.outer(frame @ widest, widest)
    return frame


@given(dims, seeds)
def test_narrowing_cuts_the_widest_axis_first(n_dim, seed):
    rng = np.random.default_rng(seed)
    frames, widths = rng.normal(size=(2, n_dim, n_dim)), np.exp(rng.normal(size=(2, n_dim)))
    assert_allclose(narrowed(frames, widths), [*map(slowly_narrowed, frames, widths)], atol=1e-12)


def slow_slopes(c, function, widths, has_hessian):
    """Measure along the frame, and make it conjugate. Gives the curvatures, and any walls."""
    frame, n_dim = slowly_narrowed(c.frames, widths / 2), len(widths)
    directions = frame[:-1].T
    jitter_weights = np.linalg.svd(np.vander([*JITTER_POINTS, 0], 4))[0][:4, 4]
    rises = function(c.z + np.outer(JITTER_POINTS, directions[0])) - c.values
    seen = abs(rises @ jitter_weights) if np.isfinite(rises).all() else 0
    old = 100 * seen if 1000 * seen < c.jitters else c.jitters
    c.jitters = min(np.hypot(0.8 * old, 0.6 * seen), max(c.units, 0.1))
    unit = max(10 * np.sqrt(n_dim + 4) * c.jitters, 0.01, 1e-11 * abs(c.values))
    old_slopes, c.units = frame[-1] * c.units / unit, unit

    ahead, behind = ((function(c.z + sign * directions) - c.values) / unit for sign in (1, -1))
    high = np.maximum(ahead, behind)
    walls = (high == -np.inf) | (np.minimum(ahead, behind) < -1e3 - 100 * abs(high))
    frame[-1] = np.where(
        walls, np.where(ahead > behind, 1, -1) * high.clip(0), (ahead - behind) / 2
    )
    bends = np.where(walls, np.where(high == -np.inf, 25, 1), -ahead - behind)
    changes = old_slopes - frame[-1]
    if has_hessian:
        corners = (function(c.z + (directions[:, None] + directions)) - c.values) / unit
        mixed = ahead[:, None] + ahead - corners
        is_seen = (
            ~walls[:, None]
            & ~walls
            & (abs(mixed) <= 1e3 + 10 * abs(bends)[:, None] + 10 * abs(bends))
        )
        bends, turn = np.linalg.eigh(np.where(np.eye(n_dim), bends, np.where(is_seen, mixed, 0)))
        frame = frame @ turn
    elif not walls.any() and abs(c.last_steps) > 1 and min(changes[0] * c.last_steps, bends[0]) > 0:
        limits = np.sqrt(0.98 * abs(bends) / bends[0])
        shears = np.clip(changes / changes[0], -limits, limits) * (np.arange(n_dim) > 0)
        frame = frame - np.outer(frame[:, 0], shears)
        bends = np.copysign(abs(bends) - shears**2 * bends[0], bends)
    c.frames = frame
    return bends, walls.any()


def slow_iteration(c, function, widths, has_hessian, newton):
    """The sign of an eigenvector is arbitrary, so steps off a saddle are taken from `newton`."""
    bends, is_at_wall = slow_slopes(c, function, widths, has_hessian)
    factors, before = np.clip(abs(bends) ** -0.5, 0.01, 8), abs(c.frames[:-1].T / widths).max(1)
    c.frames = slowly_narrowed(c.frames * factors, widths * c.units**0.5)
    has_grown = abs(c.frames[:-1].T / widths).max(axis=1).clip(max=1) > 3 * before
    is_plain = not (is_at_wall or has_grown.any() or factors.min() < 0.3)
    sizes = np.maximum(abs(c.frames[-1]), has_hessian & (bends < -0.1))
    assert_allclose(abs(newton), sizes, 1e-5, 1e-7)
    step = c.frames[:-1] @ np.copysign(sizes, c.frames[-1])
    longest = 2 / max(abs(step).max(), 1e-200)
    ladder = np.append(min(longest, 1), min(c.reaches, longest / 12) * np.geomspace(1 / 12, 12, 7))
    points = c.z + np.outer(ladder, step if step.any() else c.frames[:-1, 0])
    best = (gains := function(points) - c.values).argmax()
    c.reaches = ladder[best] ** 0.5 if gains[best] > 0 else max(ladder[1] / 4, 1e-9)
    if gains[best] > 0:
        c.z, c.values = points[best], function(points[best])
    has_failed = gains[best] < (tolerance := 0.02 + 2 * c.jitters)
    c.n_failures = has_failed * (c.n_failures + 1)
    c.n_since_hessian = (not has_hessian) * (c.n_since_hessian + 1)
    is_over = has_failed and is_plain and c.units * (sizes @ sizes) / 2 < tolerance
    is_over |= c.n_failures >= (4 if is_plain else 8)
    c.is_done = is_over and c.n_since_hessian <= 1 and c.n_iterations > 0
    c.n_iterations += 1
    return step * ladder[best] * (gains[best] > 0 and step.any())


@settings(max_examples=40)
@given(dims, st.booleans(), seeds)
@np.errstate(all="ignore")
def test_iterations_are_those_of_one_climber_at_a_time(n_dim, has_wall, seed):
    rng, m = np.random.default_rng(seed), 3
    turn, widths = rng.normal(0, 3, (n_dim, n_dim + 1)), np.full((m, n_dim), 0.4)

    def function(z):
        values = -np.sqrt(1 + np.square(z @ turn - 1)).sum(axis=-1) + np.sin(3 * z[..., 0])
        return np.where(has_wall & (z[..., 0] > 0.1), -np.inf, values)

    z, transform = -rng.random((m, n_dim)), SearchTransform(*np.ones((2, n_dim), bool))
    climbers, zeros, ones = Climbers.at(transform, z, function(z)), np.zeros(m), np.ones(m)
    for _ in range(6):
        has_hessian, z = rng.random(m) < 0.4, climbers.z[:, None]
        work = Iteration(vars(climbers).values(), zeros, widths, has_hessian, np.nan)
        sides, corners = work.stencil(ones)
        values = np.append(function(z + sides), function(z[has_hessian] + corners))
        work.aim(values, np.zeros(len(values)))
        newton, values = work.newton.copy(), function(points := z + work.line(8, ones, ones))
        work.move(points, np.zeros((m, 8), bool), values, np.zeros((m, 8)), 0.02, True, rng)
        for k in range(m):
            c = SimpleNamespace(**{name: each[k].copy() for name, each in vars(climbers).items()})
            step = slow_iteration(c, function, widths[k], has_hessian[k], newton[k])
            found = {name: each[k] for name, each in zip(vars(c), work.fields, strict=True)}
            frame, last_step = found.pop("frames"), found.pop("last_steps")
            assert_allclose(frame @ frame.T, c.frames @ c.frames.T, 1e-5, 1e-9)
            if c.n_failures == 0:  # at the top, rounding picks among the points of the line
                assert_allclose(last_step * frame[:-1, 0], step, 1e-5, 1e-8)
            for name in found.keys() - ({"z", "reaches"} if c.n_failures else set()):
                assert_allclose(found[name], getattr(c, name), 1e-5, 1e-8, err_msg=name)
        climbers = Climbers(*work.fields)


def test_other_shapes_are_refused():
    z, flags = np.zeros((2, 3)), np.zeros(3, bool)
    fields = vars(Climbers.at(SearchTransform(flags, flags), z, z[:, 0])).values()
    work = Iteration(fields, np.zeros(2), z + 1, flags[:2], np.nan)
    for call in [
        lambda: Iteration(fields, np.zeros(3), z, flags[:2], np.nan),
        lambda: work.stencil(np.ones(3)),
        lambda: work.aim(np.ones(3), np.ones(3)),
        lambda: work.line(2, np.ones(2), np.ones(2)),
        lambda: work.move(z[:, None], flags[:2, None], z, z, 0, True, None),
        lambda: Cube(flags, flags[1:]),
        lambda: Cube(flags, flags).moved(z, z[None]),
        lambda: Cube(flags, flags).prior_widths(z.T),
        lambda: coordinates_of(z, flags),
        lambda: narrowed(z[None], z),
    ]:
        with pytest.raises(ValueError, match=r"each|fields"):
            call()
