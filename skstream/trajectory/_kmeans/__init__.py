"""k-means over subjects: losses, starts, Lloyd's iteration and streams."""
