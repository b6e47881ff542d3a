"""What a prior contributes to state evolution: averages of its denoiser over a noisy observation of one entry.

tables.py serves the Bayes-optimal theory, and moments.py the general equations. Both ask composition.py what kind of
prior they have, and leave the integrals to bernoulli_gauss.py, mixtures.py or user_defined.py. At a high rank,
matrices.py gives the tables of X itself.
"""
