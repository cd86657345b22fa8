"""Throwaway servers and generated matrices, for the demo, the tests and the benchmark."""
