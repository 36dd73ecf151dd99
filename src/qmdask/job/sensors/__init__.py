"""The steps of a fit that only sensors have: checking the request, placing them, and the solve."""
