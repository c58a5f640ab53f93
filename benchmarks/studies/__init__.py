"""One module a study; `run.py` finds them by their file names."""
