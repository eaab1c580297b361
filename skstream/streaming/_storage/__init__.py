"""The file format of `save` and `load`, and checkpoints in it."""
