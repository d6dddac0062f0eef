"""Other methods, in NumPy, that the studies and the benchmarks compare with."""
