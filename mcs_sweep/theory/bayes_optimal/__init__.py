"""The Bayes-optimal theory, from the bottom up:

equations.py   the compiled equations, which give the α at which any precision is a fixed point
curve.py       the curve of all those fixed points, for one model
branches.py    the curve, cut where α turns
diagram.py     the errors and phase lines that follow from the branches
border.py      the error that divides recovery from failure
"""
