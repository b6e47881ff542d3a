"""Digests: short names that tell one version of some code from another."""
