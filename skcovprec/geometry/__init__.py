"""Sites: their metric, grid, order and neighbours. Private."""
