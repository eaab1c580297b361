"""Streams in which subjects come back."""
