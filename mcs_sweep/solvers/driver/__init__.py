"""What drives `Solver.iterate`: the loop over its yields, the test of convergence, and the score of a start."""
