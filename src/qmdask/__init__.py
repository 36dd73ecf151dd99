"""Greedy quadratic manifolds for snapshot matrices larger than memory."""
