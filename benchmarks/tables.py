"""The Markdown tables of the paper's experiments, from stored rows."""

from collections.abc import Sequence

import numpy as np

from pages import markdown
from scores import Score, Scores, absolute
from store import Row

# Also the order of columns.
LABELS = {
    "infer": "`infer`",
    "approximate": "`approximate`",
    "nautilus": "nautilus",
    "nautilus-discard": "nautilus, discarding",
    "dynesty-static": "dynesty static",
    "dynesty-evidence": "dynesty evidence",
    "dynesty-posterior": "dynesty posterior",
    "ultranest": "UltraNest",
    "deference": "deference",
    "deference-explore": "deference, exploring",
    "ptmcmc": "PTMCMCSampler",
    "zeus": "zeus",
    "grid": "grid",
    "rejection": "rejection",
}


def _number(value: float) -> str:
    """Round to two figures."""
    if not np.isfinite(value):
        return "none"
    if 0 < value < 1e-4:
        return f"{value:.0e}".replace("e-0", "e-")
    return f"{value:,.0f}" if value >= 100 else f"{value:#.2g}".rstrip(".")


def _count(n_evals: float) -> str:
    return f"{n_evals / 1000:,.0f}k"


def _span(values: Sequence[int]) -> str:
    return f"{min(values)}" if min(values) == max(values) else f"{min(values)} to {max(values)}"


def hardware(computers: dict[str, str]) -> str:
    """Name the computer that `infer` ran on, and any method that ran on another."""
    main = computers.get("infer", next(iter(computers.values())))
    sentences = [f"Hardware: {main}."]
    for other in sorted(set(computers.values()) - {main}):
        names = [LABELS[name] for name, computer in computers.items() if computer == other]
        sentences.append(f"For {', '.join(names)}: {other}.")
    return " ".join(sentences)


def side_by_side(
    scores: Scores, methods: Sequence[str], problems: Sequence[str], budgets: Sequence[int]
) -> str:
    """Tabulate a few methods' errors in log Z and in entropy at a few budgets."""

    def cell(score: Score | None) -> str:
        if score is None:
            return ""
        entropy = float(np.median(absolute(score.answers, "entropy_error")))
        return f"{_number(score.error)} / {_number(entropy)}" + "†" * score.hit_time_limit

    lines = [
        [
            f"`{problem}`",
            _count(budget),
            *(cell(scores.within(m, problem, budget)) for m in methods),
        ]
        for problem in problems
        if problem in scores.problems
        for budget in budgets
    ]
    return markdown(["Problem", "Evaluations", *(LABELS.get(m, m) for m in methods)], lines)


def _by_method(rows: list[Row]) -> dict[str, list[Row]]:
    groups = {method: [row for row in rows if row["method"] == method] for method in LABELS}
    return {method: runs for method, runs in groups.items() if runs}


def _n_flagged(runs: list[Row]) -> int:
    return sum(run["status"] == "unreliable" for run in runs)


def forecast(rows: list[Row]) -> str:
    """Tabulate the airline forecast: medians over the seeds, with their ranges."""

    def cell(runs: list[Row], column: str) -> str:
        values = np.array([run[column] for run in runs if np.isfinite(run[column])])
        if len(values) < 2:
            return "".join(f"{value:.1f}" for value in values)
        return f"{np.median(values):.1f} ({values.min():.1f} to {values.max():.1f})"

    columns = ("held_out_loss", "log_z", "mean_log_likelihood", "own_seconds")
    lines = [
        [
            LABELS[method] + "†" * any(run["status"] == "time limit" for run in runs),
            str(len(runs)) + (f" ({n} flagged)" if (n := _n_flagged(runs)) else ""),
            _count(float(np.median([run["n_evals"] for run in runs]))),
            *(cell(runs, column) for column in columns),
        ]
        for method, runs in _by_method(rows).items()
    ]
    header = ["Held-out loss", "log Z", "Mean training log likelihood", "Own seconds"]
    return markdown(["Method", "Seeds", "Evaluations", *header], lines)


def forecast_summary(rows: list[Row]) -> str:
    """Give each method's median loss, and say how often `infer` found the main mode."""
    groups = _by_method(rows)
    losses = {
        LABELS[method]: np.nanmedian([run["held_out_loss"] for run in runs])
        for method, runs in groups.items()
    }
    ranked = ", ".join(f"{name} {losses[name]:.1f}" for name in sorted(losses, key=losses.get))
    text = f"Median losses: {ranked}."
    if runs := groups.get("infer"):
        best = max(run["log_z"] for run in runs)
        found = [run for run in runs if run["log_z"] > best - 0.5]
        text += (
            f" `infer` is within 0.5 of its highest log Z on {len(found)} seeds of {len(runs)}. "
            f"It flags {_n_flagged(found)} of those"
        )
        if n_others := len(runs) - len(found):
            text += f", and {_n_flagged(runs) - _n_flagged(found)} of the other {n_others}"
        text += "."
    return text


def merger(rows: list[Row], distances: dict[str, tuple[float, float]]) -> str:
    """Tabulate the first seed's evidence, and how far its marginals are from the reference's."""
    lines = []
    for method, (run, *_) in _by_method(rows).items():
        evidence = f"{run['log_bayes_factor']:.3f}" if np.isfinite(run["log_bayes_factor"]) else ""
        if np.isfinite(run["error_bar"]):
            evidence += f" ± {run['error_bar']:.3f}"
        distance = distances.get(method.removesuffix("-discard"))
        cells = [f"{value:.1%}" for value in distance] if distance else ["", ""]
        label = LABELS[method] + "†" * (run["status"] == "time limit")
        label += " (flagged)" * _n_flagged([run])
        lines.append([label, f"{run['n_evals']:,}", evidence, *cells])
    header = ["Method", "Evaluations", "log Bayes factor", "Total variation", "Mass missed"]
    return markdown(header, lines)


def modes(rows: list[Row]) -> str:
    """Tabulate the egg box's peaks that were found, and the mass put in the wrong one."""
    lines = [
        [
            LABELS[method],
            str(len(runs)),
            _count(float(np.median([run["n_evals"] for run in runs]))),
            _span([run["n_peaks"] for run in runs]),
            f"{np.median([run['misplaced'] for run in runs]):.1%}",
        ]
        for method, runs in _by_method(rows).items()
    ]
    return markdown(["Method", "Seeds", "Evaluations", "Peaks found", "Mass misplaced"], lines)
