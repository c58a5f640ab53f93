"""Importance sampling, the estimate and its diagnostics."""
