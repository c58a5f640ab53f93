"""Priors as users write them, as maps from standard normal coordinates z to parameters."""
