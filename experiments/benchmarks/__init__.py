"""The benchmark cases, their peers, and the harness that times them."""
