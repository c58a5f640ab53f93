"""A smaller tree of the same mass."""

from libc.math cimport log

from .tree cimport (
    LEAF,
    Node,
    Tree,
    TreeBuilder,
    Walk,
    add_node,
    descend,
    end_walk,
    log_volume_share,
    skip,
    start_walk,
)


def prune(Tree tree not None, double min_probability):
    """Replace each subtree that holds less than this share of the mass by its mean density."""
    cdef const double* log_probabilities = tree.log_probabilities()
    cdef double log_least = log(min_probability), log_probability, log_relative
    cdef TreeBuilder builder = TreeBuilder()
    cdef const Node* node
    cdef Walk walk
    start_walk(&walk, tree)
    try:
        with nogil:
            while True:
                node, log_probability = &walk.nodes[walk.node], log_probabilities[walk.node]
                if node.axis == LEAF:
                    add_node(builder, LEAF, node.value)
                elif log_probability < log_least:
                    log_relative = log_probability + tree.total.log_volume
                    log_relative -= log_volume_share(&walk, NULL)
                    add_node(builder, LEAF, tree.total.log_density + log_relative)
                else:
                    add_node(builder, node.axis, node.value)
                    descend(&walk)
                    continue
                if not skip(&walk):
                    break
    finally:
        end_walk(&walk)
    return builder.finish(tree.n_dim, tree.low, tree.high)
