"""`Density`: a family in the user's own parameters, with its queries."""
