"""What every layer needs in order to run: compilation, threads, seeds and memory checks."""
