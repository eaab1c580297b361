"""Clusters and transitions together: learning, density, edits and reclustering."""
