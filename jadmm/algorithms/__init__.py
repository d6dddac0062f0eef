"""The algorithms, one method a file. The package's top level exports them."""
