"""Products with covariance and precision matrices. Private."""
