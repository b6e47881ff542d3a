"""State evolution as a recursion, which also holds where the assumed model is wrong. From the bottom up:

equations.py      one step
flow.py           the differential equation that the steps become under slow damping
convergence.py    following that flow to a stable fixed point
trajectories.py   the errors along the way
"""
