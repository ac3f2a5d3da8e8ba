"""Liu and Siebert's figures and own estimator."""
