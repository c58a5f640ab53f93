"""Saved files: the container, and writing it safely."""
