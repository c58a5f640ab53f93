"""The compiled core: the decision loop, and the tree that it returns."""
