"""Belief propagation for matrix completion, with Gaussian messages and a learned prior.

Each row of U and of V is a *node*, and each measured entry y = u·v is an *edge* between two nodes. A node's *belief* is
a Gaussian posterior of its row. Along each edge it sends its *cavity*: the belief that it would have without that edge.
A node may have only a few more edges than the rank, so its cavities differ widely, and one mean and one variance for
all of them, as in P-BiG-AMP, would not do.

`graph` lists the edges, `sweep` and `cholesky` are the compiled update of the nodes, `propagation` makes whole
iterations and learns the prior, and `solver` is the `Solver`.
"""
