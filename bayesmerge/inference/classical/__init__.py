"""MLE and GMM."""
