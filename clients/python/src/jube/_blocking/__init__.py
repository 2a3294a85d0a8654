"""The blocking client: the core's calls, with their signatures and docstrings, each run to its end."""
