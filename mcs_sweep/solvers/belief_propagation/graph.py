"""The measured entries as a graph, in the order in which belief propagation walks it."""

from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array


class Graph(NamedTuple):
    """Each edge has two *ends*, one at each of its nodes. The ends are numbered node by node."""

    # Node i has the ends from first_end[i] up to first_end[i + 1].
    first_end: Array
    # For each end: the other end of its edge, the node at that other end, and the measured value.
    far_end: Array
    far_node: Array
    y: Array


def build_graph(left: Array, right: Array, y: Array, nodes: int) -> Graph:
    """Join the nodes left[l] and right[l] by an edge with the value y[l]."""
    edges = len(y)
    # As given, edge l has the ends l and l + edges.
    node_of_end = np.concatenate([left, right])
    given_end = np.argsort(node_of_end, kind="stable")
    new_number = np.empty_like(given_end)
    new_number[given_end] = np.arange(2 * edges)
    # A diagonal entry of a symmetric X has both ends at one node. Each sends to itself, or it would change what the
    # other has received while the node is still using that.
    is_loop = (left == right)[given_end % edges]
    given_far_end = np.where(is_loop, given_end, (given_end + edges) % (2 * edges))

    degrees = np.bincount(node_of_end, minlength=nodes)
    return Graph(
        first_end=np.concatenate([[0], np.cumsum(degrees)]),
        far_end=new_number[given_far_end],
        far_node=node_of_end[given_far_end],
        y=y[given_end % edges],
    )
