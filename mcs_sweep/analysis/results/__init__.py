"""Numbers that are derived from a sweep: boundaries, paired comparisons and finite-size scaling."""
