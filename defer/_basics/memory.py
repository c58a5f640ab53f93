"""A quick refusal of draws that cannot fit in memory."""

import os

from .checks import as_count

MOST_DRAWS = 2**40


def as_n_draws(n: object, n_numbers: int) -> int:
    """Some systems grant any request, and kill the process once it has filled their memory."""
    n_draws = as_count("n", n, least=0, most=MOST_DRAWS)
    needed, installed = 8 * n_numbers * n_draws, installed_bytes()
    if 0 < installed < needed:
        raise ValueError(
            f"n is too large: {n_draws:,} draws need {needed / 1e9:,.0f} GB, and this machine has "
            f"{installed / 1e9:,.0f} GB of memory. Take fewer at a time."
        )
    return n_draws


def installed_bytes() -> int:
    """Not positive if it is unknown, as on Windows, which refuses such requests by itself."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 0
