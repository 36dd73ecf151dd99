"""A stream's state in its store, and how a batch changes it."""
