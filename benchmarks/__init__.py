"""Speed and accuracy beside other packages. Run `python -m benchmarks --help`."""
