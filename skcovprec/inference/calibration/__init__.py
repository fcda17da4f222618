"""Error bars that follow the size of the errors around each place."""
