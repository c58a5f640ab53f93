"""Priors as users write them, as maps from normal scores to parameters."""
