"""What the estimator families share. Nothing here is public."""
