"""The default for a linear model with a smooth loss: working sets, each solved as a small problem.

| stage   | file        | job                                                                  |
|---------|-------------|----------------------------------------------------------------------|
| plan    | `planning`  | from the full gradient: the residual, the set, its capacity and form |
| reduce  | `reduction` | the set's columns, and their Gram matrix                             |
| pose    | `solver`    | the terms and the start on the set                                   |
| solve   | `descent`   | proximal gradient steps on a quadratic model of the loss             |
| polish  | `polish`    | Newton steps on the zeros and ties that those found                  |
| search  | `search`    | for a nonconvex penalty: continuation, and other starts              |

`solver` joins them, and the driver certifies the result on the full problem. `stepping` calls the
stages from Python for an eager solve, and `batches` for several weights of a path.
"""
