"""What rank-one measurements tell about the factors, in the Bayes-optimal case. From the bottom up:

measurement.py   the Fisher information of one measurement, given the estimates of its two projections
information.py   its average over those estimates, at any errors and any noise
coupling.py      that average along a model's curve of fixed points, as tables for ../bayes_optimal/
"""
