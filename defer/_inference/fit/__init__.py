"""The densities that are fitted to the posterior, and the contest between them."""
