"""Finding the classes of a mixed model, afresh and in a stream."""
