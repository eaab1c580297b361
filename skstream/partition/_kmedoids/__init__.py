"""KMedoids: its dissimilarities, its sample and the search on that sample."""
