"""Priors, channels, the structure of X, and the problem that they define."""
