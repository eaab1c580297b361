"""Counts, sequences, forecasts and sequence scores: the paper's TRACDS."""
