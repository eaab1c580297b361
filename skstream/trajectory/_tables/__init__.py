"""Long and wide tables of trajectories, read into visits by subject."""
