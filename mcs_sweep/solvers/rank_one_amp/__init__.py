"""Approximate message passing for rank-one measurements: phase retrieval, blind deconvolution and quadratic networks.

Each measurement sees the factors only through a few *projections*, such as s = aᵀu and t = bᵀv. Given the other
measurements those are Gaussian, whereas their product z, which P-BiG-AMP takes for a Gaussian, is not.
"""
