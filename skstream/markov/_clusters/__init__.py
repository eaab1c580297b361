"""Threshold clustering and its neighbour search: the paper's tNN."""
