"""The command line, with its demo and benchmarks."""
