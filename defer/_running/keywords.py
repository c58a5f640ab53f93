"""Refuses an unknown keyword, and says what to write in its place."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Our options, each with its names in dynesty, nautilus, emcee, UltraNest and SciPy.
OTHER_NAMES = {
    "workers": "pool n_jobs npool n_workers processes threads executor client",
    "rng": "seed rstate random_state",
    "n_dim": "ndim ndims n_dims npdim",
    "names": "param_names parameter_names derived_param_names labels",
    "periodic": "wrapped_params",
    "blobs": "blob blobs_dtype",
    "by_name": "pass_dict",
    "vectorized": "vectorize",
    "n_eff": "n_effective min_ess ess",
    "tol": "dlogz dlogz_init f_live frac_remain",
    "max_evals": "maxcall max_ncalls n_like_max maxiter max_iters nsteps maxfev",
    "max_time": "timeout",
    "batch_size": "queue_size n_batch ndraw_min",
    "max_batch": "ndraw_max",
    "checkpoint": "checkpoint_file filepath log_dir backend resume",
    "progress": "print_progress verbose show_status",
    "callback": "print_func viz_callback",
    "hints": "live_points initial_state x0",
    "criteria": "",
}
# Their options that have no counterpart, by what to do instead.
NO_COUNTERPART = {
    "There are no live points or walkers: max_evals, tol and n_eff set the effort.": (
        "nlive nlive_init n_live min_num_live_points nwalkers"
    ),
    "Bind the function's other arguments with functools.partial.": (
        "args kwargs logl_args logl_kwargs likelihood_args likelihood_kwargs "
        "ptform_args ptform_kwargs prior_args prior_kwargs"
    ),
    "The method tunes itself: leave it out.": (
        "bound sample walks slices moves n_networks discard_exploration reflective"
    ),
    "Pass it as the argument `prior`.": "prior_transform transform",
}


def with_keywords(
    function: Callable[Arguments, Result],
    defaults: Mapping[str, object] = {},
    annotations: Mapping[str, object] = {},
) -> Callable[Arguments, Result]:
    """Decorates a function or an `__init__`, so that it refuses unknown keywords helpfully.

    `defaults` names all that its `**options` may hold, and replaces that in its signature.
    """
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD] + [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotations[name]
        )
        for name, default in defaults.items()
    ]
    known = {parameter.name for parameter in parameters}
    title = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        refuse_unknown(title, keywords, known)
        return function(*args, **keywords)

    checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return checked


def refuse_unknown(title: str, keywords: Iterable[str], known: Collection[str]) -> None:
    faults = [f"{name!r}. {advice(name, known)}" for name in keywords if name not in known]
    if faults:
        raise TypeError(f"{title}() got an unexpected keyword argument " + " Also ".join(faults))


def advice(name: str, known: Collection[str]) -> str:
    import difflib

    for sentence, names in NO_COUNTERPART.items():
        if name in names.split():
            return sentence
    meanings = {other: ours for ours, others in OTHER_NAMES.items() for other in others.split()}
    meanings |= {ours: ours for ours in (*OTHER_NAMES, *known)}
    closest = difflib.get_close_matches(name, meanings, n=1, cutoff=0.75)
    if not closest:
        return f"It takes {', '.join(sorted(set(known) - {'self'}))}."
    meant = meanings[closest[0]]
    if meant in known:
        return f"Did you mean {meant!r}?"
    return f"{meant!r} is an option of `infer`, but not of this call."
