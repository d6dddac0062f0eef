"""Lin, Liu and Li: LADMPSAP on latent LRR, nonnegative completion and overlapping groups.

Settings that the paper leaves open, and departures from it:

- Our copy lacks the paper's tables, so the generated sizes are ours, as are the settings of APG,
  naive ADM and LADMGB. Completion is 90 × 90, of rank 3, 30% seen, at μ = 0.01.
- Generated latent LRR is cut off at 800 steps; Hopkins and completion at 2000. Z's error is from
  the default solver's answer at `tol=1e-5`.
- scikit-image's `retina` stands in for "man", and p53 for the breast cancer set, with class weights
  for replicates and no rival methods.
- The paper's tests divide by ‖b‖, which is zero in its model (6), so the groups' study takes
  absolute thresholds. A feature is selected above 1% of the largest.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jadmm
from experiments import low_rank_data
from experiments.baselines import multi_block
from experiments.context import Context
from jadmm import block, losses, models, operators, penalties, separable, solve, wrappers
from jadmm.utils import pytree

PARTS = (
    "divergence",
    "latent",
    "hopkins",
    "segmentation",
    "completion",
    "inpainting",
    "groups",
    "pathways",
)
LIMIT = 2000  # Steps.
norm = np.linalg.norm


def run(context: Context) -> None:
    parts = (divergence, latent, hopkins, segmentation, completion, inpainting, groups, pathways)
    with warnings.catch_warnings():
        # The paper's rules stop short of the library's tolerance, on purpose.
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        for name, part in zip(PARTS, parts, strict=True):
            if context.wants(name):
                part(context)


def adaptive(solver: jadmm.Solver, factor: float, threshold: float) -> jadmm.Solver:
    """The paper's rule for β; a factor of 1 keeps β fixed."""
    return wrappers.adaptive_penalty(solver, factor, threshold=threshold)


def error(found: Any, truth: Any) -> float:
    return norm(np.asarray(found) - truth) / norm(truth)


def divergence(context: Context) -> None:
    """How often the sequential method is unstable on problem (15)."""
    rng, draws, rows = np.random.default_rng(0), 10 if context.quick else 500, []
    for shape in (5, 5, 1), (5, 10, 2), (10, 10, 1), (20, 20, 1):
        unstable = [
            sum(multi_block.naive_growth(A + mean) > 1 + 1e-6 for A in sample)
            for sample in [rng.standard_normal((draws, *shape))]
            for mean in (0, 1, 3)
        ]
        rows.append([shape, draws, *unstable])
    header = ["blocks, rows, columns", "draws", "unstable at mean 0", "mean 1", "mean 3"]
    context.table("lin2015_divergence", header, rows)


class Settled(jadmm.stopping.Rule):
    """Section 6.1's rule: a residual under 1e-3‖X‖, and no block moving over tol·‖X‖."""

    def __call__(self, problem: Any, old: jadmm.State, new: jadmm.State) -> Any:
        moved = jnp.stack([pytree.norm(a - b) for a, b in zip(new.x, old.x, strict=True)])
        size = pytree.norm(problem.b)
        return (pytree.norm(problem.residual(new.x)) <= 1e-3 * size) & (
            moved.max() <= self.tol * size
        )


def _latent_runs(problem: Any, A: np.ndarray, X: np.ndarray, weight: float) -> Iterator[tuple]:
    """The name, blocks and steps of the paper's six methods."""
    baselines = {
        "APG": multi_block.apg(A, X, weight),
        "naive ADM": multi_block.naive_adm(A, X, weight),
        "naive LADM": multi_block.ladm(A, X, weight, back_substitution=False),
        "LADMGB": multi_block.ladm(A, X, weight, back_substitution=True),
    }
    for name, iterates in baselines.items():
        yield name, *multi_block.until_settled(iterates, A, X, LIMIT)
    top = norm(X, 2)
    inner = jadmm.ladmpsap(1e-4 * top * min(X.shape), eta=3.06 * np.array([top**2, top**2, 1]))
    for name, factor in ("LADMPS", 1.0), ("LADMPSAP", 10.0):
        solver, stop = adaptive(inner, factor, 1e-4), Settled(jnp.asarray(1e-4))
        found = solve(problem, solver, tol=0, max_iter=LIMIT, stop=stop)
        yield name, found.x, int(found.iterations)


def latent(context: Context) -> None:
    """Section 6.1, on generated subspaces."""
    shape, weight = ((3, 8, 20, 2), 0.1) if context.quick else ((5, 50, 250, 5), 0.01)
    X = low_rank_data.subspaces(np.random.default_rng(0), shape)
    problem = models.latent_lrr(X, weight)
    truth, loose = solve(problem, tol=1e-5, max_iter=LIMIT), solve(problem, tol=1e-3)
    runs = [*_latent_runs(problem, X, X, weight), ("default, tol=1e-3", loose.x, loose.iterations)]
    print(f"The reference took {truth.iterations} steps: {jadmm.Status(int(truth.status))}.")
    rows = []
    for name, (Z, L, E), steps in runs:
        gap = problem.objective((Z, L, X - X @ Z - L @ X)) / truth.objective - 1
        rows.append([name, steps, *map(error, (Z, L, E), truth.x), gap])
    header = ["method", "steps", "error of Z", "of L", "of E", "objective gap"]
    context.table("lin2015_latent", header, rows)


def _misclassified(Z: np.ndarray, labels: np.ndarray) -> float:
    """The percentage that spectral clustering gets wrong, from the angles of Z's row space."""
    from sklearn.cluster import KMeans

    def unit_rows(matrix: np.ndarray) -> np.ndarray:
        return matrix / np.maximum(norm(matrix, axis=1, keepdims=True), 1e-12)

    _, values, right = np.linalg.svd(np.asarray(Z)[:, : len(labels)], full_matrices=False)
    points = unit_rows(right.T * np.sqrt(values))
    affinity, classes = (points @ points.T) ** 4, np.unique(labels)
    root = np.sqrt(np.maximum(affinity.sum(axis=1), 1e-12))
    top = len(labels) - len(classes), len(labels) - 1
    vectors = scipy.linalg.eigh(affinity / np.outer(root, root), subset_by_index=top)[1]
    found = KMeans(len(classes), n_init=3, random_state=0).fit_predict(unit_rows(vectors))
    counts = np.eye(len(classes))[found].T @ (labels[:, None] == classes)
    return 100 * (1 - counts[scipy.optimize.linear_sum_assignment(-counts)].sum() / len(labels))


def _padded(X: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Zeros change no solution, and let many sequences share one compilation."""
    return np.pad(X, [(0, rows - len(X)), (0, columns - X.shape[1])])


def hopkins(context: Context) -> None:
    """Section 6.1, on Hopkins155 in five dimensions, by the paper's methods at its rule."""
    sequences, results = low_rank_data.motions(context), {}
    width = max(len(labels) for _, labels in sequences)
    for tracks, labels in sequences:
        # Z stays in the row space of X, so it is held in that basis.
        _, values, right = np.linalg.svd(tracks, full_matrices=False)
        A = np.diag(values[:5])
        X = _padded(A @ right[:5], 5, width)
        rank, sparse = penalties.nuclear(1.0), penalties.l1(2.4)
        parts = (rank, A), (rank, operators.right(X)), (sparse, operators.identity())
        problem = separable([block(*part) for part in parts], X)
        for method, blocks, steps in _latent_runs(problem, A, X, 2.4):
            results.setdefault(method, []).append((steps, _misclassified(blocks[0], labels)))
    rows = [
        [key, sum(steps >= LIMIT for steps, _ in r), *np.mean(r, axis=0), np.median(r, axis=0)[1]]
        for key, r in results.items()
    ]
    header = ["method", "runs cut off", "mean steps", "mean error, %", "median error, %"]
    context.table("lin2015_hopkins", header, rows)


def segmentation(context: Context) -> None:
    """Hopkins155 by the default solver, to convergence: that model, and LRR of the whole tracks."""
    sequences, results = low_rank_data.motions(context), {}
    width = max(len(labels) for _, labels in sequences)
    for X, labels in sequences:
        _, values, right = np.linalg.svd(X, full_matrices=False)
        leading = _padded(values[:5, None] * right[:5], 5, width)
        whole = _padded(X, 1 << (len(X) - 1).bit_length(), width)
        for name, problem in (
            ("latent LRR in five dimensions, weight 2.4", models.latent_lrr(leading, 2.4)),
            ("LRR, weight 4", models.low_rank_representation(whole, 4.0)),
        ):
            found = solve(problem)
            outcome = found.converged, found.iterations, _misclassified(found.x[0], labels)
            results.setdefault(name, []).append(tuple(map(float, outcome)))
    rows = []
    for name, found in results.items():
        converged, steps, errors = np.transpose(found)
        summary = np.median(steps), steps.max(), errors.mean(), np.median(errors)
        rows.append([name, len(found), int(converged.sum()), *summary])
    header = ["model", "sequences", "converged", "median steps", "most steps"]
    context.table("lin2015_segmentation", [*header, "mean error, %", "median error, %"], rows)


def completion(context: Context) -> None:
    """Section 6.2, on generated matrices: the practical form against LADM with no constraint."""
    size, rank, draws = (20, 2, 1) if context.quick else (90, 3, 10)
    rng, results, mu, stop = np.random.default_rng(0), {}, 1e-2, jadmm.ladmpsap_rule(1e-5, 1e-5)
    for _ in range(draws):
        left, right = np.maximum(rng.standard_normal((2, size, rank)), 0)
        truth, mask = left @ right.T, rng.random((size, size)) < 0.3
        b, seen = mask * truth, operators.mask(mask)
        noise = block(penalties.squared_l2(0.5 / mu), operators.identity())
        free = separable([block(penalties.nuclear(1.0), seen), noise], b)
        bounded = separable(
            [block(penalties.nuclear(1.0), seen, None, penalties.nonnegative()), noise], b
        )
        solver = adaptive(jadmm.ladmpsap(1e-5 * norm(b, 2) * size), 10.0, 1e-5)
        runs = {
            "LADM": solve(free, jadmm.ladmap(2.5 / size), tol=0, max_iter=LIMIT, stop=stop),
            "LADMPSAP": solve(bounded, solver, tol=0, max_iter=LIMIT, stop=stop),
            "default, tol=1e-5": solve(models.matrix_completion(b, mask, mu, True), tol=1e-5),
        }
        for name, found in runs.items():
            negative = norm(np.minimum(found.x[0], 0)) / norm(truth)
            results.setdefault(name, []).append(
                (found.iterations, error(found.x[0], truth), negative)
            )
    rows = [[name, *np.mean(found, axis=0)] for name, found in results.items()]
    context.table("lin2015_completion", ["method", "mean steps", "error", "negative part"], rows)


def inpainting(context: Context) -> None:
    """Section 6.2, on a picture."""
    import matplotlib.pyplot as plt

    name, size, rank, mu = ("camera", 20, 2, 0.3) if context.quick else ("retina", 1024, 40, 2.5)
    truth = low_rank_data.truncated(low_rank_data.picture(name, size), rank)
    observed, mask = low_rank_data.damaged(np.random.default_rng(0), truth)
    pictures, rows = {f"rank {rank}": truth, "observed": observed}, []
    for title, nonnegative in ("completed", False), ("completed, X ≥ 0", True):
        found = solve(models.matrix_completion(observed, mask, mu, nonnegative), tol=1e-3)
        pictures[title] = X = np.asarray(found.x[0])
        psnr = -10 * np.log10(np.mean((X - truth) ** 2))
        rows.append([title, found.iterations, psnr, norm(np.minimum(X, 0)) / norm(truth)])
    context.table("lin2015_inpainting", ["model", "steps", "PSNR, dB", "negative part"], rows)
    figure, axes = plt.subplots(1, 4, figsize=(9, 2.4))
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    context.figure("lin2015_inpainting", figure)


def chained_groups(rng: np.random.Generator, samples: int, count: int, chosen: int) -> tuple:
    """Section 6.3.1's X (its last column is ones), y, groups and support."""
    members = 9 * np.arange(count)[:, None] + np.arange(10)
    idle = np.delete(members, rng.choice(count, chosen, replace=False), axis=0)
    support = ~np.isin(np.arange(9 * count + 1), idle)
    y = np.resize([1.0, -1.0], samples)
    X = rng.uniform(-0.5, 0.5, (samples, len(support))) + np.outer(y, support)
    return np.column_stack([X, np.ones(samples)]), y, members, support


def overlapping(X: np.ndarray, y: np.ndarray, members: Any, weight: float, **options: Any) -> Any:
    """Model (6). The blocks are w, and the groups' copies of its entries."""
    ends = np.cumsum([len(group) for group in members])
    copies = penalties.group_l2(weight, np.split(np.arange(ends[-1]), ends[:-1]))
    select = operators.select(np.concatenate(members), X.shape[1])
    fit = block(None, select, smooth=losses.logistic(X, y, **options))
    return separable([fit, block(copies, -operators.identity())], 0)


def selected(solution: jadmm.Solution, members: Any) -> np.ndarray:
    """The features that are in some group, and in none that is zero."""
    indices = np.concatenate(members)
    return np.setdiff1d(indices, indices[np.asarray(solution.x[1]) == 0])


def groups(context: Context) -> None:
    """Section 6.3.1."""
    shape = (40, 6, 2) if context.quick else (300, 100, 10)
    X, y, members, support = chained_groups(np.random.default_rng(0), *shape)
    problem = overlapping(X, y, members, 0.1)
    truth, rows = solve(problem), []

    def report(name: str, w: np.ndarray, steps: Any, gradients: Any) -> None:
        kept = abs(w[:-1]) > 1e-2 * abs(w[:-1]).max()
        gap = problem.objective((w, w[members.ravel()])) / truth.objective - 1
        mistakes = np.sum(support & ~kept), np.sum(kept & ~support)
        rows.append([name, steps, gradients, gap, error(w, truth.x[0]), *mistakes])

    for name, linearised, parallel in (
        ("ADM", False, False),
        ("LADM", True, False),
        ("LADMPS", True, True),
    ):
        options = {"linearised": linearised, "parallel": parallel}
        runs = {
            b: multi_block.group_logistic(X, y, members, 0.1, beta=b, **options)
            for b in (0.1, 0.3, 1, 3)
        }
        beta = min(runs, key=lambda beta: runs[beta][2])
        report(f"{name}, β = {beta}", *runs[beta])
    report(
        "LADMPSAP", *multi_block.group_logistic(X, y, members, 0.1, beta=0.2, growth=5, **options)
    )
    size = float(truth.state.units.size)  # Makes the thresholds absolute, as the baselines' are.
    solver = adaptive(jadmm.ladmpsap(1.0), 5.0, 2e-3 / size)
    found = solve(problem, solver, tol=0, stop=jadmm.ladmpsap_rule(2e-4 / size, 2e-3 / size))
    for name, run in ("proximal LADMPSAP", found), ("default", truth):
        report(name, np.asarray(run.x[0]), run.iterations, run.iterations)
    header = ["method", "steps", "gradients", "objective gap", "error of w", "missed", "spurious"]
    context.table("lin2015_groups", header, rows)


def pathways(context: Context) -> None:
    """Section 6.3.2: select genes on two thirds of the samples, refit, and test on the rest."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import StratifiedKFold
    from sklearn.utils.class_weight import compute_sample_weight

    if context.quick:
        X, y, members, _ = chained_groups(np.random.default_rng(0), 40, 6, 2)
        genes = X[:, :-1]
    else:
        data = context.load("p53")
        genes, y = np.log(data["X"]), 2.0 * data["y"] - 1
        members = np.split(data["group_indices"], data["group_indptr"][1:-1])
    starts, rows = np.cumsum([0, *map(len, members)])[:-1], []
    for fold, (train, test) in enumerate(StratifiedKFold(3).split(genes, y), 1):
        X = np.column_stack([(genes - genes[train].mean(0)) / genes[train].std(0), np.ones(len(y))])
        weights = np.zeros(len(y))
        weights[train] = compute_sample_weight("balanced", y[train])
        problem = overlapping(X, y, members, 0.08, sample_weight=weights)
        solver, stop = adaptive(jadmm.ladmpsap(0.8), 1.1, 6e-3), jadmm.ladmpsap_rule(1e-3, 6e-3)
        runs = {
            "proximal LADMPSAP": solve(problem, solver, tol=0, stop=stop),
            "default, tol=1e-4": solve(problem, tol=1e-4),
        }
        for name, found in runs.items():
            kept, w = selected(found, members), np.asarray(found.x[0])
            wrong = np.nan
            if kept.size:
                refit = LogisticRegression(class_weight="balanced").fit(X[train][:, kept], y[train])
                wrong = 100 * (1 - refit.score(X[test][:, kept], y[test]))
            active = np.count_nonzero(np.add.reduceat(abs(np.asarray(found.x[1])), starts))
            objective = problem.objective((w, w[np.concatenate(members)]))
            rows.append([fold, name, found.iterations, objective, active, kept.size, wrong])
    header = ["fold", "method", "steps", "objective", "pathways", "genes", "test error, %"]
    context.table("lin2015_pathways", header, rows)
