"""Fast products with a stationary covariance, one for each layout of the sites."""
