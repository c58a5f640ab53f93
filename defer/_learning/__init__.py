"""Fitting each family of densities to weighted draws. Nothing here evaluates a likelihood."""
