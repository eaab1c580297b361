"""The mixed model: a curve for each class, and each subject's own departure from it."""
