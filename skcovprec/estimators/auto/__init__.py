"""`AutoKriging`."""
