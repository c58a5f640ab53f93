"""A posterior as a table: the evidence, each parameter, and the modes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ..._basics.axes import display_names
from ..._basics.columns import Column
from ..._basics.intervals import LIMIT_LEVEL, limit_of
from ..._basics.tables import Table, format_share, format_to_scale
from ..._basics.typing import Floats
from .by_mode import Mode
from .contents import Findings

LEVELS = 0.025, 0.5, 0.975
HEADER = "parameter", "mean", "std", *(f"{100 * level:g}%" for level in LEVELS)
# Each level between two others, whose quantiles for a normal lie one standard deviation apart.
BRACKETS = np.array(
    [[NormalDist(-step).cdf(NormalDist().inv_cdf(p)) for p in LEVELS] for step in (-0.5, 0, 0.5)]
)
MOST_MODES, MOST_PLACING_PARAMETERS = 8, 3


def summary_of(
    found: Findings,
    columns: Mapping[int, Column],
    modes: Sequence[Mode],
    n_eff: float,
    most_rows: int | None = None,
) -> Table:
    caption = (
        f"Posterior: log_z = {' +/- '.join(evidence(found.log_z, found.log_z_err))}, "
        f"{found.n_evals:,} evaluation{'s' * (found.n_evals != 1)}, n_eff = {n_eff:,.0f}"
    )
    if found.smallest_basin < 1:
        caption += f", smallest_basin = {found.smallest_basin:.1g}"
    if not found.reliable:
        caption += f"\nNOT RELIABLE: {found.message}"
    names, shown = display_names(found.names, len(found.support)), list(columns)[:most_rows]
    rows, values = [], []
    for axis in shown:
        note = remark(column := columns[axis], found.support[axis])
        texts, numbers = zip(*figures(column), strict=True)
        rows.append([names[axis], *texts, note])
        values.append([names[axis], *numbers, note])
    width = len(HEADER) + any(row[-1] for row in rows)
    rows, values = ([row[:width] for row in each] for each in (rows, values))
    below = []
    if n_more := len(columns) - len(shown):
        below.append(Table(f"and {n_more:,} more, which summary() lists", (), ()))
    if len(modes) > 1:
        below.append(table_of_modes(found.log_z, {names[k]: columns[k] for k in shown}, modes))
    return Table(caption, [*HEADER, "note"][:width], rows, below, values, found.reliable)


def evidence(log_z: float, error: float) -> list[str]:
    return [format_to_scale(number, error, digits=2) for number in (log_z, error)]


def figures(column: Column) -> list[tuple[str, float]]:
    """As text and as numbers. Under a heavy tail, the sd would round the quantiles away."""
    std = column.std
    quantiles, scales = [], []
    for below, quantile, above in column.quantile(BRACKETS).T.tolist():
        spread = 2 * min(above - quantile, quantile - below)
        scales.append(std if std < 4 * spread else spread)
        text = f"{quantile:z.15g}" if column.is_discrete else format_to_scale(quantile, scales[-1])
        quantiles.append((text, quantile))
    scale_of_mean = min(std, max(abs(column.mean), scales[1])) or std
    mean = format_to_scale(column.mean, scale_of_mean), column.mean
    return [mean, (format_to_scale(std, std), std), *quantiles]


def remark(column: Column, support: Floats) -> str:
    remarks = ["periodic"] * (column.period is not None)
    if limit := limit_of(column, support):
        side = "upper" if limit.sign == "<" else "lower"
        remarks.append(f"{LIMIT_LEVEL:.0%} {side} limit {limit.text}")
    if share := column.share_not_finite:
        remarks.append(f"{format_share(share)} not finite")
    return ", ".join(remarks)


def table_of_modes(log_z: float, columns: dict[str, Column], modes: Sequence[Mode]) -> Table:
    shown = modes[:MOST_MODES]
    within = {
        name: [column_within(column, mode) for mode in shown] for name, column in columns.items()
    }
    apart = {name: separation(columns[name], parts) for name, parts in within.items()}
    best = sorted(apart, key=lambda name: -apart[name])[:MOST_PLACING_PARAMETERS]
    placing = [name for name in columns if name in best and apart[name] > 1]
    rows = [
        [
            str(index),
            format_share(math.exp(mode.log_share)),
            *evidence(log_z + mode.log_share, mode.log_z_err),
            *(median(within[name][index]) for name in placing),
        ]
        for index, mode in enumerate(shown)
    ]
    below = []
    if rest := modes[MOST_MODES:]:
        share = format_share(sum(math.exp(mode.log_share) for mode in rest))
        below.append(Table(f"and {len(rest):,} more, with {share} of the mass", (), ()))
    caption = f"\n{len(modes):,} separate modes, which by_mode() gives"
    caption += ", and medians that tell them apart" * bool(placing)
    return Table(caption, ["mode", "share", "log_z", "+/-", *placing], rows, below)


def column_within(column: Column, mode: Mode) -> Column:
    with np.errstate(under="ignore"):
        weights = np.exp(mode.log_weights)
    return replace(column, values=column.values[mode.rows], weights=weights)


@np.errstate(all="ignore")
def separation(column: Column, parts: list[Column]) -> float:
    """The range of the modes' means, in units of their typical spread."""
    means = column.unwrapped(np.array([part.mean for part in parts]))
    return float(np.nan_to_num(np.ptp(means) / np.median([part.std for part in parts])))


def median(column: Column) -> str:
    return figures(column)[2 + LEVELS.index(0.5)][0]
