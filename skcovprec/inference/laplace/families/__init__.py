"""The distributions of a measurement given the field, one file each."""
