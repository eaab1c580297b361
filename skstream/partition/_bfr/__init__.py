"""BFR: its three sets of summaries, and the k-means that is drawn from them."""
