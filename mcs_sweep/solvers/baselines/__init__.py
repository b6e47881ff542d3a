"""Published algorithms for the same problem, written through the public `Solver` interface."""
