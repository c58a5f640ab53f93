"""A learner for each family of densities."""
