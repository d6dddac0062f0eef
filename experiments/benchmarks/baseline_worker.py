"""The subprocess of `baseline`: reads a pickled regression, then answers each tolerance."""

import pickle
import sys
from typing import Any

import jax


def main(folder: str) -> None:
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, folder)  # `experiments` is already imported, and jadmm not yet.
    from experiments.benchmarks.warm import Warm

    def reply(message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    solve = Warm(pickle.load(requests))
    reply(None)
    while requests.peek(1):
        reply(solve(pickle.load(requests)))


if __name__ == "__main__":
    main(sys.argv[1])
