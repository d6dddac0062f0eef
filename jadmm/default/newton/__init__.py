"""The second-order methods that the default solver is built from. They are not public."""
