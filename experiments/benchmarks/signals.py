"""Long signals, graphs, blurred pictures and video. With `variant`, each poses other data."""

from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.spatial import KDTree

import jadmm
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Case, Contender, timed
from experiments.context import Context
from jadmm import losses, models, operators, penalties


def _denoising(
    name: str, y: np.ndarray, weight: float, ours: Any, matrix: Any, target: float, *others: Any
) -> Case:
    """½‖x − y‖² + weight·‖matrix x‖₁, beside Clarabel unless other peers are given."""

    def expression(cp: Any, x: Any) -> Any:
        return cp.sum_squares(x - y) / 2 + weight * cp.norm1(matrix @ x)

    return Case(
        name=f"{name}, {len(y)}",
        build=lambda: jadmm.composite(losses.squared_distance(y), penalties.l1(weight) @ ours),
        objective=lambda x: np.sum((x - y) ** 2) / 2 + weight * abs(matrix @ x).sum(),
        gap=1e-6,
        target=target,
        peers=others or [peers.conic("Clarabel", len(y), expression)],
    )


def _differences(size: int, order: int) -> tuple[Any, Any]:
    matrix = scipy.sparse.eye(size, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return operators.difference(size, order), matrix


def long_signal(context: Context, variant: bool = False) -> Case:
    """Total variation of a noisy staircase."""
    rng, weight = np.random.default_rng(int(variant)), 7.0 if variant else 20.0
    runs, length = (10, 20) if context.quick else (6000, 300) if variant else (1000, 1000)
    y = np.repeat(rng.normal(size=runs), length) + rng.normal(size=runs * length)

    @timed
    def direct(_: None) -> np.ndarray:
        from copt.tv_prox import prox_tv1d

        return prox_tv1d(y, weight)

    peer = Contender("copt", direct, [None], warm_up=True, needs="copt")
    return _denoising("long_signal", y, weight, *_differences(len(y), 1), 0.5, peer)


def trend(context: Context, variant: bool = False) -> Case:
    """Linear trend filtering of a noisy chirp, or of a random walk."""
    rng = np.random.default_rng(int(variant))
    size = 200 if context.quick else 35_000 if variant else 20_000
    y = np.sin(4 / (np.linspace(0, 1, size) + 0.15)) + 0.2 * rng.normal(size=size)
    y = np.cumsum(0.01 * rng.normal(size=size)) if variant else y
    return _denoising("trend", y, 300.0, *_differences(size, 2), 4)


def map_denoising(context: Context, variant: bool = False) -> Case:
    """Total variation on the graph that joins random points of a square to their nearest."""
    rng = np.random.default_rng(int(variant))
    size, near = (100, 5) if context.quick else (32_000, 7) if variant else (20_000, 5)
    points = rng.random((size, 2))
    ends = KDTree(points).query(points, near + 1)[1][:, 1:].ravel()
    edges = np.unique(np.sort([np.repeat(np.arange(size), near), ends], axis=0).T, axis=0)
    y = np.floor(3 * points[:, 0]) + (points[:, 1] > 0.5) + 0.5 * rng.normal(size=size)
    eye = scipy.sparse.eye(size, format="csr")
    matrix = eye[edges[:, 0]] - eye[edges[:, 1]]
    return _denoising("map_denoising", y, 0.5, operators.graph(edges, size), matrix, 3)


def deblurring(context: Context, variant: bool = False) -> Case:
    """Isotropic total variation of a picture under a periodic Gaussian blur."""
    import skimage.data

    clean = skimage.data.coins() if variant else skimage.data.camera()[::2, ::2]
    clean, weight = (clean[::16, ::16] if context.quick else clean) / 255, 0.002
    profile = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    kernel = np.outer(profile, profile) / profile.sum() ** 2
    noise = 0.01 * np.random.default_rng(0).normal(size=clean.shape)
    y = scipy.ndimage.convolve(clean, kernel, mode="wrap") + noise

    def objective(x: np.ndarray) -> float:
        misfit = scipy.ndimage.convolve(x, kernel, mode="wrap") - y
        slopes = (np.roll(x, -1, axis) - x for axis in (0, 1))
        return np.sum(misfit**2) / 2 + weight * np.hypot(*slopes).sum()

    def build() -> jadmm.Problem:
        blur = operators.convolution(kernel, y.shape, mode="wrap")
        term = penalties.l21(weight) @ operators.gradient(y.shape, periodic=True)
        return jadmm.composite(losses.least_squares(blur, y, reduction="sum"), term)

    name = "deblurring, {} x {}".format(*y.shape)
    return Case(
        name, build, objective, gap=1e-4, target=1, peers=peers.scico(y, weight, 20, kernel)
    )


def video(context: Context, variant: bool = False) -> Case:
    """Robust PCA of a flickering picture that a bright box crosses; each frame is a column."""
    import skimage.data

    picture, count = (skimage.data.moon(), 100) if variant else (skimage.data.camera(), 150)
    stride, count = (32, 10) if context.quick else (4, count)
    gains = 1 + 0.1 * np.sin(np.arange(count) / 20)
    film = picture[:384:stride, ::stride] / 255 * gains[:, None, None]
    film += 0.01 * np.random.default_rng(int(variant)).normal(size=film.shape)
    for k, frame in enumerate(film):
        frame[40:55, k * 7 // 10 : k * 7 // 10 + 12] = 1
    M = np.ascontiguousarray(film.reshape(count, -1).T)
    weight = 1 / np.sqrt(len(M))

    @timed
    def pyrpca(steps: int) -> tuple[np.ndarray, np.ndarray]:
        from pyrpca import rpca_pcp_ialm

        return rpca_pcp_ialm(M, weight, max_iter=steps, tol=0, verbose=False)

    return Case(
        name="video, {} x {}".format(*M.shape),
        build=lambda: models.robust_pca(M),
        objective=lambda x: np.linalg.norm(x[0], "nuc") + weight * abs(M - x[0]).sum(),
        gap=1e-4,
        target=3,
        peers=[Contender("pyrpca", pyrpca, range(10, 60), needs="pyrpca")],
        optimum=None if context.quick or variant else 1105.7275,
    )
