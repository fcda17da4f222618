"""The estimators whose data depend on a Gaussian field through a family."""
