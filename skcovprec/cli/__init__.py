"""The `skcovprec` command."""
