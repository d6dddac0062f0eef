"""What the table of routes asks of a composite problem. Kinds and shapes alone answer."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jadmm.default import settings
from jadmm.default.newton import interior_point, split_loss, undecided
from jadmm.default.outer import convexify
from jadmm.default.splitting import consensus, diagonalized
from jadmm.default.splitting.primal_dual import is_on_graph
from jadmm.default.working_set import sample_dual, solver
from jadmm.default.working_set.terms import has_runs
from jadmm.linalg import sparse
from jadmm.linalg.system import MAX_BANDWIDTH, bandwidth, choose, prefers_sparse
from jadmm.losses.linear import LinearModel
from jadmm.operators.base import Identity
from jadmm.operators.dense import Dense, Matrix
from jadmm.operators.differences import Gradient, Graph
from jadmm.operators.gram import Gram
from jadmm.operators.partition import has_parts, on_leaf
from jadmm.optimality.decrement import may_be_flat
from jadmm.penalties.ranked import Slope
from jadmm.problems import Composite, joint_prox
from jadmm.utils.checks import nodes
from jadmm.utils.programs import entries


def _of_any_term(test: Any) -> Any:
    return property(lambda self: any(map(test, self.problem.terms)))


def _grams(problem: Composite) -> list[Gram]:
    """Terms with the pattern of Newton's matrix."""
    splits = [Gram(split.operator, np.ones(2)) for split in problem.splits]  # type: ignore[arg-type]
    return [problem.loss.curvature(), *splits] if problem.loss.smooth else splits


def has_factor(problem: Composite) -> Array:
    """Whether that matrix's sparse factor is within the limits."""
    return sparse.fits(_grams(problem), problem.like)


def has_cheap_factor(problem: Composite) -> Array:
    """Whether it costs little more than a product."""
    return sparse.fits(_grams(problem), problem.like, if_cheap=True)


@dataclasses.dataclass
class Structure:
    """A problem, with the arguments that `default_for` hands to its engines."""

    problem: Composite
    tol: Any = 0.0
    shared: Any = None

    has_denoiser = _of_any_term(lambda term: not term.penalty.has_value)
    has_cusp = _of_any_term(lambda term: term.penalty.has_cusp)
    is_ranked = _of_any_term(lambda term: isinstance(term.penalty, Slope))
    has_parts = _of_any_term(lambda term: has_parts(term.operator))
    has_runs = property(lambda self: has_runs(self.problem))
    is_entrywise = property(lambda self: joint_prox.is_entrywise(self.problem))
    is_svm = property(lambda self: sample_dual.applies(self.problem))
    is_consensus = property(lambda self: consensus.applies(self.problem))
    has_many_samples = property(lambda self: undecided.has_many_samples(self.problem))

    @functools.cached_property
    def rows(self) -> int:
        """The number of entries in all of the splits."""
        return entries(jax.eval_shape(self.problem.split, self.problem.like))

    @property
    def is_small(self) -> bool:
        return entries(self.problem) + self.rows <= settings.CHEAP_DATA

    @functools.cached_property
    def is_sparse_regression(self) -> bool:
        """Whether working sets apply, and would be any faster than Newton's method on all of x."""
        if not solver.applies(self.problem):
            return False
        rows, columns = self.problem.loss.design_operator.shape
        is_tiny = rows <= settings.TINY_ROWS and columns <= settings.TINY_COLUMNS
        if is_tiny or not self.majorized.has_joint_map:
            return False
        order = self.majorized.order if self.problem.convex else columns
        return order > settings.CHEAP_ORDER or not self.has_runs

    @property
    def has_joint_map(self) -> bool:
        """Whether proximal gradient steps apply."""
        return self.problem.loss.smooth and joint_prox.order(self.problem) is not None

    @property
    def _is_distance(self) -> bool:
        """Whether the loss is ½ Σ w(x − y)²."""
        loss = self.problem.loss
        return isinstance(loss.design_operator, Identity) and loss.quadratic

    @property
    def _is_denoising(self) -> bool:
        return self._is_distance and self.problem.loss.weight.ndim == 0  # type: ignore[attr-defined]

    @property
    def is_one_map(self) -> bool:
        """Whether one proximal step solves it."""
        return self._is_denoising and self.has_joint_map

    @property
    def is_picture(self) -> bool:
        """Whether it is denoising on a grid or a large graph, or a grid with nothing to factor."""
        problem, local = self.problem, Gradient | Graph | Identity
        is_grid = self._is_denoising and problem.like.ndim > 1
        is_map = self._is_distance and is_on_graph(problem) and problem.has_long_tail
        is_local = all(isinstance(term.operator, local) for term in problem.terms)
        return problem.convex and ((is_local and (is_grid or is_map)) or self._is_matrix_free)

    @property
    def _is_matrix_free(self) -> bool:
        """Whether x is a grid, the maps are cheap, and ADMM would need conjugate gradients."""
        problem, loss = self.problem, self.problem.loss
        is_cheap = all(t.penalty.entrywise or t.penalty.semismooth for t in problem.terms)
        grids = [len(node.shape) for node in nodes(problem.terms) if isinstance(node, Gradient)]
        is_grid = problem.like.ndim > 1 or (self.has_parts and max(grids, default=0) > 1)
        if not (is_grid and loss.smooth and loss.bounded and is_cheap):
            return False
        if not isinstance(loss, LinearModel) or isinstance(loss.design, Matrix):
            return False
        grams = [Gram(split.operator, np.ones(())) for split in problem.splits]  # type: ignore[arg-type]
        weight = np.broadcast_to(0, loss.weight.shape)
        return bool(grams) and choose([Gram(loss.design, weight), *grams], problem.like) == "cg"  # type: ignore[arg-type]

    @property
    def has_special_method(self) -> bool:
        """Whether its first-order method is quick only to a low accuracy."""
        return not self.has_joint_map and (self.is_svm or self.is_picture)

    @property
    def is_diagonalizable(self) -> bool:
        """Whether ADMM can have its x-update for every β from one small dense decomposition."""
        problem, loss, like = self.problem, self.problem.loss, self.problem.like
        if not (loss.smooth and loss.quadratic and problem.convex and problem.terms):
            return False
        if diagonalized.has_columns(problem) and like.size > settings.SMALL_ORDER:
            return len(like) <= settings.CHEAP_ORDER
        is_small = entries(loss) + self.rows * like.size <= settings.CHEAP_DATA
        most = settings.CHEAP_ORDER if self.is_program else settings.SMALL_ORDER
        return is_small and like.size <= most and self.has_newton

    # Newton's method.

    @property
    def _has_convex_models(self) -> bool:
        """Whether the loss gives a positive semidefinite Hessian of a size that can be handled."""
        loss = self.problem.loss
        if (isinstance(loss, LinearModel) and loss.has_diagonal_hessian) or not loss.smooth:
            return True
        return loss.convex and (loss.quadratic or self.problem.like.size <= settings.DENSE_ORDER)

    @property
    def is_own_model(self) -> bool:
        return self.problem.loss.quadratic or not self.problem.loss.smooth

    @property
    def _has_dual(self) -> bool:
        """Whether `DualNewton` fits the loss's quadratic models."""
        loss = self.problem.loss
        is_matrix = isinstance(loss.design_operator, Matrix) and self.problem.like.ndim == 1
        return is_matrix and getattr(loss, "has_diagonal_hessian", True) and self.has_joint_map

    @property
    def has_few_rows(self) -> bool:
        """Whether the dual is the smaller. Padding can add half as many rows again."""
        design, size = self.problem.loss.design_operator, self.problem.like.size
        most = max(size, min(1.5 * size, settings.CHEAP_ORDER))
        return isinstance(design, Dense) and design.shape[0] < most and self._has_dual

    @functools.cached_property
    def _bandwidth(self) -> int | None:
        problem, like = self.problem, self.problem.like
        is_entrywise = all(term.penalty.entrywise for term in problem.terms)
        if not isinstance(problem.loss, LinearModel) or not is_entrywise:
            return None
        operators = [problem.loss.design, *(split.operator for split in problem.splits)]
        width = bandwidth([Gram(operator, like) for operator in operators], like)
        return width if width is not None and width <= MAX_BANDWIDTH else None

    @functools.cached_property
    def order(self) -> float:
        """That of the matrix that Newton's method factors, or its bandwidth; infinite if none."""
        penalties = [term.penalty for term in self.problem.terms]
        if not all(p.entrywise or p.semismooth for p in penalties) or not self._has_convex_models:
            return math.inf
        if self.has_few_rows:
            return self.problem.loss.design_operator.shape[0]
        return self.problem.like.size if self._bandwidth is None else self._bandwidth

    @property
    def has_newton(self) -> bool:
        """Past a dense factor's order, only the dual's conjugate gradients are left."""
        return self.order <= settings.DENSE_ORDER or (self.order < math.inf and self._has_dual)

    @property
    def is_newton_cheap(self) -> bool:
        if self.order <= settings.DENSE_ORDER and self.has_many_samples:
            passes = self.order**3 / entries(self.problem.loss.design_operator)
            return self.order <= settings.CHEAP_ORDER or passes <= settings.ORDER_CUBES
        return self.order <= settings.CHEAP_ORDER

    @functools.cached_property
    def is_sparse(self) -> bool:
        """Whether a sparse factor may serve Newton's method, on a problem that has no better."""
        problem, loss = self.problem, self.problem.loss
        is_entrywise = all(term.penalty.entrywise for term in problem.terms)
        is_plain = self.is_own_model or getattr(loss, "has_diagonal_hessian", False)
        if not (problem.convex and problem.terms and is_entrywise and is_plain):
            return False
        if self.is_newton_cheap or self._has_dual or self.is_svm or self.is_diagonalizable:
            return False
        return not self.is_one_map and self.has_sparse_matrices

    @property
    def has_sparse_matrices(self) -> bool:
        return prefers_sparse(_grams(self.problem), self.problem.like)

    @property
    def has_squared_hinge(self) -> bool:
        """Whether the interior-point method can take that loss, and all of the terms."""
        return split_loss.applies(self.problem) and self.has_kinks

    @property
    def suits_newton_first(self) -> bool:
        """Not if it would take a sequence of models; nor on a graph with many cycles, where the
        primal-dual method is faster than even a cheap factor."""
        if not (self.is_own_model or self.has_squared_hinge):
            return False
        graphs = [term.operator for term in self.problem.terms if isinstance(term.operator, Graph)]
        return not self.is_picture or sum(len(g.edges) for g in graphs) <= self.problem.like.size

    @property
    def has_kinks(self) -> bool:
        return interior_point.applies(self.problem, takes_ridge=True)

    @property
    def is_trend(self) -> bool:
        if self._bandwidth is None or not interior_point.applies(self.problem):
            return False
        return self._bandwidth > 1 or self.problem.like.size > settings.CHEAP_ORDER

    @property
    def is_program(self) -> bool:
        """Whether it is a quadratic or linear program with more than bounds on x."""
        bounded = [on_leaf(t.operator)[1] for t in self.problem.terms if t.penalty.constraint]
        has_rows = not all(isinstance(operator, Identity) for operator in bounded)
        if not (has_rows and self.is_own_model and self.problem.convex and self.has_newton):
            return False
        return interior_point.applies(self.problem) and not (self.is_trend or self.has_many_samples)

    @property
    def needs_refinement(self) -> bool:
        """Whether a direction that a factor of XᵀX loses could matter, and is cheap to find."""
        loss = self.problem.loss
        is_small = isinstance(loss.design_operator, Matrix) and entries(loss) <= settings.CHEAP_DATA
        return is_small and loss.quadratic and may_be_flat(self.problem)

    @property
    def has_costly_hessian(self) -> bool:
        loss, is_wide = self.problem.loss, self.problem.like.size >= settings.LEAST_LAGGED
        is_matrix = loss.smooth and isinstance(loss.design_operator, Matrix)
        return is_matrix and is_wide and entries(loss) > settings.CHEAP_DATA

    # Nonconvex penalties.

    @property
    def has_convex_terms(self) -> bool:
        return all(term.penalty.convex for term in self.problem.terms)

    @property
    def has_majorants(self) -> bool:
        pairs = zip(
            self.problem.splits, jax.eval_shape(self.problem.split, self.problem.like), strict=True
        )
        is_known = all(jax.eval_shape(split.penalty.majorant, z) is not None for split, z in pairs)
        return is_known and self._has_convex_models

    @functools.cached_property
    def majorized(self) -> "Structure":
        """That of the problem with terms of the kinds and shapes of their convex majorants."""
        if self.has_convex_terms:
            return self
        terms = jax.eval_shape(lambda p: convexify(p, p.split(p.loss.start()))[0], self.problem)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), terms)
        return Structure(self.problem.replace(terms=zeros))

    @property
    def has_hard_majorants(self) -> bool:
        """Whether they go to Newton's method at once: it is cheap, or the others would be slow."""
        convex = self.majorized
        is_slow = convex.has_special_method or not self.problem.loss.smooth
        is_slow |= self.has_cusp and not convex.has_joint_map  # So is ADMM on rows pinned to zero.
        return convex.is_newton_cheap or (convex.has_newton and is_slow)

    @property
    def has_exact_update(self) -> bool:
        """Whether `admm` suits an exploring run better than a bound on the loss's curvature."""
        return self.is_own_model or not self.problem.loss.bounded

    @property
    def has_cheap_factor(self) -> bool:
        design, size = self.problem.loss.design_operator, self.problem.like.size
        order = min(design.shape[0], size) if isinstance(design, Dense) else size
        return order**2 * size <= settings.CHEAP_FACTOR
