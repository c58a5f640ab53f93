"""Small runs of `infer` with exact answers, on random problems and with random options."""

import math
import pickle
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
from scipy import special

import defer
from problems import Array
from problems.random_blocks import FAMILIES, TRIVIAL, Block, log_uniform

MAX_DIM, MAX_EVALS = 40, 30_000

Options = dict[str, Any]


class RandomProblem:
    """Counts its calls, and notes what it should never have been given."""

    def __init__(self, blocks: list[Block], label: str, offset: float, is_trivial: bool) -> None:
        self.blocks, self.label, self.offset, self.is_trivial = blocks, label, offset, is_trivial
        self.starts = np.cumsum([0, *(len(block.peak) for block in blocks)])
        self.n_dim = int(self.starts[-1])
        self.prior = {f"p{i}": e for i, e in enumerate(e for b in blocks for e in b.entries)}
        placed = zip(self.starts, blocks, strict=False)
        self.periodic = [int(start + i) for start, block in placed for i in block.periodic] or None
        self.peak = np.concatenate([block.peak for block in blocks])
        self.log_z = float(offset + sum(block.log_z for block in blocks))
        self.n_calls = self.widest_call = self.n_not_finite = 0
        self.seconds = 0.0  # of CPU time in the likelihood

    def values(self, x: Array) -> Array:
        started, parts = process_time(), np.split(x, self.starts[1:-1], axis=1)
        with np.errstate(all="ignore"):
            total = sum(b.log_likelihood(p) for b, p in zip(self.blocks, parts, strict=True))
        self.seconds += process_time() - started
        return total + self.offset

    def function(self, by_name: bool = False, blobs: bool = False) -> Callable[[Any], Any]:
        def log_likelihood(given: Any) -> Any:
            x = np.column_stack([given[name] for name in self.prior]) if by_name else given
            self.n_calls, self.widest_call = self.n_calls + len(x), max(self.widest_call, len(x))
            self.n_not_finite += int((~np.isfinite(x)).sum())
            return (self.values(x), {"first": x[:, 0].copy()}) if blobs else self.values(x)

        return log_likelihood


def problem_of(seed: int) -> RandomProblem:
    """Make the problem of this seed."""
    rng = np.random.default_rng([seed, 0])
    n_dim = int(log_uniform(rng, *((1, 8) if rng.random() < 0.85 else (8, MAX_DIM + 1))))
    n_blocks = min(n_dim, rng.choice([1, 1, 2, 2, 3]))
    sizes = 1 + rng.multinomial(n_dim - n_blocks, rng.dirichlet(np.ones(n_blocks)))
    families = [FAMILIES[i] for i in rng.integers(0, len(FAMILIES), n_blocks)]
    pairs = list(zip(families, sizes.tolist(), strict=True))
    return RandomProblem(
        [family(rng, size) for family, size in pairs],
        "+".join(f"{family.__name__}{size}" for family, size in pairs),
        float(rng.choice([0, 0, 0, 700, -1e4, -1e8])),
        all(family in TRIVIAL for family in families),
    )


def options_of(seed: int, problem: RandomProblem) -> Options:
    """Choose how the problem of this seed is run."""
    rng = np.random.default_rng([seed, 1])
    least = 1 if rng.random() < 0.3 else 400 * (problem.n_dim + 1)
    options: Options = {"max_evals": int(log_uniform(rng, least, MAX_EVALS))}
    choices = {
        "tol": (0.2, round(log_uniform(rng, 0.003, 1), 3)),
        "n_eff": (0.2, int(log_uniform(rng, 1, 10_000))),
        "batch_size": (0.3, int(log_uniform(rng, 1, 5000))),
        "max_batch": (0.15, int(log_uniform(rng, 16, 1000))),
        "hints": (0.2, str(rng.choice(["peak", "repeated", "earlier"]))),
        "blobs": (0.2, True),
        "by_name": (0.2, True),
        "ask": (0.2, int(log_uniform(rng, 16, 1000))),
        "extend_from": (0.2, int(rng.uniform(0, 1) * options["max_evals"]) + 1),
        "reload": (0.12, True),  # again, pickled and loaded at random moments
    }
    return options | {name: v for name, (chance, v) in choices.items() if rng.random() < chance}


def hints_of(kind: str | None, problem: RandomProblem) -> Any:
    if kind == "earlier":
        return defer.infer(problem.values, problem.prior, max_evals=500, vectorized=True, rng=0)
    return {None: None, "peak": problem.peak[None], "repeated": [problem.peak] * 30}[kind]


def finished_run(
    seed: int, problem: RandomProblem, options: Options, reload: bool = False
) -> defer.Inference:
    """Run to the end. With `reload`, it is pickled and loaded at random moments."""

    def picked(*names: str) -> Options:
        return {name: options[name] for name in names if name in options}

    budgets = [*picked("extend_from").values(), options["max_evals"]]
    run = defer.Inference(
        problem.prior,
        periodic=problem.periodic,
        max_evals=budgets[0],
        rng=seed,
        hints=hints_of(options.get("hints"), problem),
        **picked("tol", "n_eff", "batch_size", "blobs"),
    )
    problem.n_calls = problem.widest_call = 0
    moments = sorted(np.random.default_rng(seed).integers(0, budgets[-1], 3 * reload))
    for budget in budgets:
        run.extend(max_evals=budget)
        if not reload and "ask" not in options:
            function = problem.function(**picked("by_name", "blobs"))
            run.run(function, vectorized=True, **picked("by_name", "max_batch"))
        while not run.done:
            points = run.ask(options.get("ask", 500))
            if moments and run.n_evals >= moments[0]:
                run, moments = pickle.loads(pickle.dumps(run)), moments[1:]
            told = problem.function(**picked("blobs"))(points)
            values, blobs = told if "blobs" in options else (told, None)
            run.tell(values, blobs=blobs)
    return run


def faults_of(post: defer.Posterior, problem: RandomProblem, options: Options) -> list[str]:
    """List what a finished run must not show, apart from a wrong answer."""
    budget = options["max_evals"]
    is_trivial = problem.is_trivial and budget >= 1200 * (problem.n_dim + 1)
    has_goal = "tol" in options or "n_eff" in options
    widest = math.inf if "ask" in options else options.get("max_batch", math.inf)
    checks = {
        "over_budget": problem.n_calls > budget,
        "under_budget": not has_goal and problem.n_calls < budget - 15,
        "miscounted": problem.n_calls != post.n_evals,
        "call_too_wide": problem.widest_call > widest,
        "point_not_finite": problem.n_not_finite > 0,
        "log_z_nan": math.isnan(post.log_z),
        "stopped_early": post.stopped_early,
        "needless_flag": is_trivial and not has_goal and not post.reliable,
        "tol_not_met": post.reliable and post.log_z_err > options.get("tol", math.inf),
        "n_eff_not_met": post.reliable and post.n_eff < options.get("n_eff", 0),
    }
    str(post.summary())
    if post.log_z > -math.inf:
        of_modes = special.logsumexp([mode.log_z for mode in post.by_mode()])
        checks |= {
            "values_misaligned": not np.allclose(problem.values(post.points), post.log_likelihood),
            "weights_not_one": not abs(special.logsumexp(post.log_weights)) < 1e-6,
            "modes_do_not_add_up": not abs(of_modes - post.log_z) < 1e-6,
            "sample_not_finite": not np.isfinite(post.sample(10, rng=0)).all(),
            "posterior_not_saved": not is_same(post, pickle.loads(pickle.dumps(post))),
        }
        if "blobs" in options:
            checks["blobs_misaligned"] = not np.array_equal(post.blobs["first"], post.points[:, 0])
    return [name for name, has_failed in checks.items() if has_failed]


def is_same(a: defer.Posterior, b: defer.Posterior) -> bool:
    """Say whether they agree bit for bit."""

    def bits(post: defer.Posterior) -> tuple[Any, ...]:
        arrays = (post.points, post.log_weights) if post.log_z > -math.inf else ()
        numbers = repr((post.log_z, post.log_z_err, post.n_evals, post.message))
        return numbers, *(array.tobytes() for array in arrays)

    return bits(a) == bits(b)
