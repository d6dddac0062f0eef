"""The default for a linear model with a smooth loss: working sets, each solved as a small problem.

| stage   | file          | job                                                                |
|---------|---------------|--------------------------------------------------------------------|
| prepare | `sharing`     | the Gram matrix of all columns, once for a path and its folds      |
| plan    | `planning`    | from the full gradient: the residual, the set and its level     |
| reduce  | `reduction`   | the set's columns, and their Gram matrix                           |
| solve   | `subproblem`  | the loss on the set, or `proximal_newton`'s models of it, by:      |
|         | `coordinates` | coordinate descent, for entrywise terms on a CPU                   |
|         | `descent`     | proximal gradient steps, for any terms and platform                |
| polish  | `polish`      | Newton steps on the zeros and ties that those found                |
| search  | `search`      | for a nonconvex penalty: continuation, and other starts            |

A step of `solver` is `stages` and then `finishing`, and the driver certifies the result on the full
problem. `stepping` takes the steps of an eager solve, and `batches` those of a path.
"""
