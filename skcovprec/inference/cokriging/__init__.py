"""Several variables at once, under a linear model of coregionalisation."""
