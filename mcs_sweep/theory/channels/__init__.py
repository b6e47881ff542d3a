"""What a channel contributes to state evolution: averages of its score over the estimate ω of z and the outcome y.

The score ĝ is the slope in ω of the log likelihood of y, and ḡ is the slope of ĝ. tables.py serves the Bayes-optimal
theory, and response.py the general equations. Both take their averages from integrals.py.
"""
