"""The paper's method: the decision loop, and the function that it returns."""
