"""Running a method: the user's function, the budget and files. It knows nothing of the method."""
