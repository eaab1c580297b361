"""Finding the classes of a mixed model: starts, and what a fit reports."""
