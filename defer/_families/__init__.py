"""Families of densities on the whole of R^D, behind one interface. Points are columns."""

# Importing a family is what makes its files open.
from . import autoregressive, factorised, flow, mixture, weighted_sum

__all__ = ["autoregressive", "factorised", "flow", "mixture", "weighted_sum"]
