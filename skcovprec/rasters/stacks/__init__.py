"""Stacks of images, whose layers inform each other."""
