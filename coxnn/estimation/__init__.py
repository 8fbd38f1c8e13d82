"""Internal: what is estimated around a method's own fit: the baseline, the tail, bins, knots."""
