"""The densities that are drawn from, and how each is fitted."""
