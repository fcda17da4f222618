"""The sizes of data at which one method gives way to another, measured on two cores."""

FEW_SITES = 500
"""Up to this many sites, a whole search by dense algebra is done before a compiler would be."""

DENSE_LIMIT = 2000
"""Up to this many sites, one dense factorisation is as quick as an iterative solve."""

MOST_DENSE_SITES = 10_000
"""Where only dense algebra serves, it is used up to this many sites: 800 MB a matrix."""

FEW_PAIRS = 20_000_000
"""Up to this many covariances, NumPy has evaluated them before a compiler would be done."""
