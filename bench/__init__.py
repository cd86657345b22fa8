"""Speed beside peers, and the paper's experiments. docs/benchmarks.md holds the results."""
