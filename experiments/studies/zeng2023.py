"""The four figures of Zeng, Wang, Bai and Shen, "An accelerated stochastic ADMM for nonconvex and
nonsmooth finite-sum optimization".

In the figures every method takes the paper's plain step, with uniform sampling, and the best of
one grid of step sizes, chosen on keys that the reported runs do not use. Work is counted in
gradients of a sample.

Settings that the paper leaves open, and departures from it:

- Batches of 100, θ = 0.5, one pass of steps an epoch, and weights and an untuned β of 1e-4.
- Each η is the best of 0.5, 2, …, 2048 on three separate runs, which can miss a step long enough to
  strand a run. SADMM and SAG-ADMM each take the largest on two sets.
- Graphs are the graphical lasso's. Fig. 4 uses the sigmoid loss with ℓ1.
- The quadratic uses batches of 20, β = 0.5, and η from 1/64 to 64.
- SAG's table starts at zero, and SADMM updates x first.
"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import jadmm
from experiments import graph_guided
from experiments.graph_guided import band, objectives, runs
from jadmm import losses, operators, penalties, wrappers
from jadmm.losses.sums import as_sum

PARTS = ("quadratic", "fused", "parameters", "accuracy", "defaults")
BATCH = 100
WEIGHT = 1e-4
BETA = 1e-4
STEP_SIZES = (0.5, 2.0, 8.0, 32.0, 128.0, 512.0, 2048.0)
PASSES = 21
RUNS, QUADRATIC_RUNS = 30, 300  # The paper's. A tenth as many judge each step size.
FLOOR = 1e-12  # Where gaps are cut off on a logarithmic axis.


def run(context):
    for part in (quadratic, fused, parameters, accuracy, defaults):
        if context.wants(part.__name__):
            part(context)


def methods(steps, batch, beta):
    """Each method as a function of η, and the passes over the data that `steps` steps cost it.

    An epoch is `steps` steps. Its snapshot costs a pass, and each step two gradients a sample.
    """
    shared = {"batch_size": batch}
    epochs = {"epoch_length": steps, **shared}
    return {
        "SADMM": (lambda eta: jadmm.sadmm(beta, step_size=eta, decay=True, **shared), 1),
        "SADMM-F": (lambda eta: jadmm.sadmm(beta, step_size=eta, **shared), 1),
        "SAG-ADMM": (lambda eta: jadmm.sag_admm(beta, step_size=eta, **shared), 1),
        "SVRG-ADMM": (lambda eta: jadmm.svrg_admm(beta, step_size=eta, **epochs), 3),
        "ASVRG-ADMM": (lambda eta: jadmm.asvrg_admm(beta, step_size=eta, **epochs), 3),
    }


def _keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def compare(
    context,
    problem,
    grid,
    *,
    batch=BATCH,
    beta=BETA,
    score=None,
    names=None,
    passes=PASSES,
    count=RUNS,
):
    """Each method's tuned η, and its x at every third pass, with axes (key, record, entry)."""
    steps, etas, points = -(-as_sum(problem.loss).count // batch), {}, {}
    table = methods(steps, batch, beta)
    count, trials = (3, 1) if context.quick else (count, count // 10)
    score = score or (lambda x: objectives(problem, x))
    for name in ["SVRG-ADMM", "ASVRG-ADMM"] if context.quick else names or table:
        make, cost = table[name]

        def follow(eta, key, make=make, every=3 * steps // cost):
            # One key a call, so that tuning and the reported runs share a compilation.
            return np.asarray(runs(problem, make(eta), key[None], every, passes // 3)[0])

        ends = np.array([[follow(eta, key)[-1] for key in _keys(trials, seed=1)] for eta in grid])
        etas[name] = grid[np.nanargmin(np.mean(score(ends), axis=1))]
        points[name] = np.stack([follow(etas[name], key) for key in _keys(count)])
    return etas, points


def _gaps(values):
    """Each curve less the least value that any reached."""
    best = min(np.nanmin(value) for value in values.values())
    return {name: np.maximum(value - best, FLOOR) for name, value in values.items()}


def _values(problem, points):
    return {name: np.asarray(objectives(problem, x)) for name, x in points.items()}


def _plot(axis, curves, title, label, scale="log"):
    for name, values in curves.items():
        band(axis, 3 * np.arange(1, values.shape[1] + 1), values, name)
    axis.set(title=title, xlabel="passes over the data", ylabel=label, yscale=scale)
    axis.legend(fontsize=8)


def _figure(count):
    figure, axes = plt.subplots(1, count, figsize=(4.4 * count, 3.4), squeeze=False, layout="tight")
    return figure, axes[0]


def _summary(values):
    return f"{values[:, -1].mean():.5f} ± {values[:, -1].std():.5f}"


def _generated(context, n, p):
    """Generated X and y, and the graphical lasso's edges; the true chain if the run is quick."""
    X, y, chain = graph_guided.synthetic(n, p)
    return X, y, chain if context.quick else graph_guided.lasso_graph(X, 0.1)


def _indefinite(x, sample):
    rising, falling, slope = sample
    return ((rising @ x) ** 2 - (falling @ x) ** 2) / 2 + slope @ x


def quadratic(context):
    """Figure 1: an indefinite quadratic on a box, and the variance of one sample's estimate."""
    n, p = (200, 8) if context.quick else (2000, 20)
    rng = np.random.default_rng(0)
    rising, _, edges = _generated(context, n, p)
    falling, slope = 0.6 * rng.standard_normal((n, p)), rng.standard_normal((n, p)) + 0.2
    loss = losses.per_sample(_indefinite, np.zeros(p), (rising, falling, slope))
    fusion = penalties.l1(1e-2) @ operators.graph(edges, p)
    problem = jadmm.composite(loss, fusion, penalties.box(-1.0, 1.0))

    def objective(x):
        x = np.clip(x, -1, 1)
        smooth = np.mean((x @ rising.T) ** 2 - (x @ falling.T) ** 2, axis=-1) / 2
        jumps = x[..., edges[:, 0]] - x[..., edges[:, 1]]
        return smooth + x @ slope.mean(axis=0) + 1e-2 * abs(jumps).sum(axis=-1)

    def variance(x, snapshot):
        step = x if snapshot is None else x - snapshot
        changes = rising * (rising @ step)[:, None] - falling * (falling @ step)[:, None]
        return np.var(changes + (snapshot is None) * slope, axis=0).sum()

    names, grid = ("SADMM", "SVRG-ADMM", "ASVRG-ADMM"), tuple(4.0 ** np.arange(-3, 4))
    options = {"batch": 20, "beta": 0.5, "score": objective, "names": names}
    etas, points = compare(context, problem, grid, passes=84, count=QUADRATIC_RUNS, **options)
    variances = {}
    for name, curves in points.items():
        # Each record ends an epoch, whose snapshot was the record before.
        before = np.concatenate([0 * curves[:, :1], curves[:, :-1]], axis=1)
        pairs = zip(curves.reshape(-1, p), before.reshape(-1, p), strict=True)
        found = [variance(x, None if name == "SADMM" else old) for x, old in pairs]
        variances[name] = np.maximum(found, FLOOR).reshape(curves.shape[:2])
    values = {name: objective(x) for name, x in points.items()}
    figure, axes = _figure(2)
    _plot(axes[0], _gaps(values), "nonconvex quadratic", "objective − best")
    _plot(axes[1], variances, "gradient estimates", "variance")
    context.figure("zeng2023_quadratic", figure)
    rows = [(m, etas[m], _summary(values[m]), variances[m][:, -1].mean()) for m in points]
    context.table("zeng2023_quadratic", ("method", "η", "objective", "variance"), rows)


def fused(context):
    """Figure 2: the sigmoid loss with the sparse graph-guided fused lasso."""
    names, rows = ("generated",) if context.quick else ("ijcnn1", "a9a", "w8a"), []
    figure, axes = _figure(len(names))
    for axis, name in zip(axes, names, strict=True):
        X, y, edges = graph_guided.load_with_lasso_graph(context, name)
        problem = graph_guided.problem(losses.sigmoid(X, y), edges, WEIGHT)
        etas, points = compare(context, problem, STEP_SIZES)
        values = _values(problem, points)
        _plot(axis, _gaps(values), name, "objective − best")
        rows += [
            (
                name,
                len(edges),
                m,
                etas[m],
                _summary(values[m]),
                f"{np.median(values[m][:, -1]):.5f}",
            )
            for m in points
        ]
    context.figure("zeng2023_fused", figure)
    context.table("zeng2023_fused", ("data", "edges", "method", "η", "objective", "median"), rows)


def parameters(context):
    """Figure 3: ASVRG-ADMM with several θ, and with several β, at one η."""
    X, y, edges = _generated(context, *((200, 8) if context.quick else (5000, 40)))
    problem, steps = graph_guided.problem(losses.sigmoid(X, y), edges, WEIGHT), len(y) // BATCH

    def solver(theta=0.5, beta=BETA):
        options = {"step_size": 4.0, "batch_size": BATCH, "epoch_length": steps}
        return jadmm.asvrg_admm(beta, theta=theta, **options)

    thetas = {f"θ = {theta}": solver(theta) for theta in (1.0, 0.5, 0.2, 0.05)}
    betas = {f"β = {beta}": solver(beta=beta) for beta in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)}
    if not context.quick:
        thetas["θ = 2/(s + 2)"] = solver("decay")
        growing = wrappers.geometric(solver(beta=1e-5), 1.2, max_beta=1e-2, every=steps)
        betas["β from 1e-5, ×1.2 an epoch"] = growing
    keys, epochs = (_keys(1), PASSES // 3) if context.quick else (_keys(RUNS), 40)
    points = {name: runs(problem, s, keys, steps, epochs) for name, s in (thetas | betas).items()}
    values = _values(problem, points)
    gaps, (figure, axes) = _gaps(values), _figure(2)
    for axis, group, title in zip(axes, (thetas, betas), ("momentum", "penalty"), strict=True):
        _plot(axis, {name: gaps[name] for name in group}, title, "objective − best")
    context.figure("zeng2023_parameters", figure)
    rows = [(name, _summary(values[name]), gaps[name][:, -1].mean()) for name in values]
    context.table("zeng2023_parameters", ("setting", "objective", "mean gap"), rows)


def accuracy(context):
    """Figure 4: test accuracy with the sigmoid loss and ℓ1, trained on 60% of the samples."""
    names, rows = ("generated",) if context.quick else ("w8a", "a9a"), []
    figure, axes = _figure(len(names))
    for axis, name in zip(axes, names, strict=True):
        X, y, _ = graph_guided.load(context, name)
        train, test = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) * 3 // 5])
        problem = jadmm.composite(losses.sigmoid(X[train], y[train]), penalties.l1(WEIGHT))
        etas, points = compare(context, problem, STEP_SIZES)
        scores = {}
        for method, x in points.items():
            positive = X[test] @ x.reshape(-1, X.shape[1]).T > 0
            scores[method] = np.mean(positive == (y[test, None] > 0), axis=0).reshape(x.shape[:2])
        _plot(axis, scores, name, "test accuracy", "linear")
        rows += [(name, method, etas[method], _summary(scores[method])) for method in points]
        rows.append((name, "the larger class", "", max(np.mean(y[test] > 0), np.mean(y[test] < 0))))
    context.figure("zeng2023_accuracy", figure)
    context.table("zeng2023_accuracy", ("data", "method", "η", "test accuracy"), rows)


def defaults(context):
    """Figure 2's problems by `solve` and `asvrg_admm()`, with nothing tuned."""
    rows = []
    for name in ("generated",) if context.quick else ("ijcnn1", "a9a", "w8a"):
        X, y, edges = graph_guided.load_with_lasso_graph(context, name)
        problem = graph_guided.problem(losses.sigmoid(X, y), edges, WEIGHT)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
            found = jadmm.solve(problem, jadmm.asvrg_admm(), tol=1e-4, max_iter=100_000)
        status, residual = jadmm.Status(int(found.status)), found.dual_residual
        rows.append((name, status, found.iterations, f"{found.objective:.5f}", residual))
    header = ("data", "status", "steps", "objective", "dual residual")
    context.table("zeng2023_defaults", header, rows)
