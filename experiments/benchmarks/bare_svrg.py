"""SVRG-ADMM for graph-guided logistic regression, written straight into `lax.scan`.

It is the yardstick for the library's overhead: the same arithmetic with no abstraction, and all
of an epoch's samples drawn in one call.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np


def padded_rows(X):
    """The values and columns of a CSR matrix, each (rows, longest row)."""
    lengths = np.diff(X.indptr)
    stored = np.arange(lengths.max())[None] < lengths[:, None]
    values, columns = np.zeros(stored.shape), np.zeros(stored.shape, np.int32)
    values[stored], columns[stored] = X.data, X.indices
    return jnp.asarray(values), jnp.asarray(columns)


@functools.partial(jax.jit, static_argnames=("steps", "batch_size"))
def epoch(rows, y, edges, weight, beta, gain, x, mean, key, *, steps, batch_size):
    """Steps from the snapshot x, whose full gradient is `mean`, with zero multipliers."""
    snapshot, (heads, tails) = x, edges.T

    def soft(v):
        return v - jnp.clip(v, -weight / beta, weight / beta)

    def step(carry, index):
        x, own, shared = carry
        values, columns, labels = rows[0][index], rows[1][index], y[index]

        def slopes(x):
            return -labels * jax.nn.sigmoid(-labels * jnp.sum(values * x[columns], axis=1))

        change = (slopes(x) - slopes(snapshot)) / batch_size
        jumps = x[heads] - x[tails]
        z, copies = soft(x + own / beta), soft(jumps + shared / beta)
        flow = shared + beta * (jumps - copies)
        force = (mean + own + beta * (x - z)).at[columns].add(values * change[:, None])
        x = x - gain * force.at[heads].add(flow).at[tails].add(-flow)
        return (x, own + beta * (x - z), shared + beta * (x[heads] - x[tails] - copies)), None

    indices = jax.random.randint(key, (steps, batch_size), 0, len(y), jnp.int32)
    start = x, jnp.zeros_like(x), jnp.zeros(len(edges), x.dtype)
    return jax.lax.scan(step, start, indices)[0][0]
