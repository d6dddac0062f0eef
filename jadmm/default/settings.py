"""The default solver's tuning constants, each with its reason. Costs were measured on a CPU."""

# The choice of a method.
CHEAP_ORDER = 320  # A Cholesky factor of this order takes under 1 ms, so Newton pays at once.
TINY_ROWS, TINY_COLUMNS = 512, 33  # No working set would be smaller than such a design.
ANDERSON_LIMIT = 50_000  # Unknowns. Past this its history costs more than the steps it saves.

# A first-order method hands over when a run of this many steps gains less than one digit. Six such
# runs cost about as much as the robust method's solve at the least order at which it is second.
DECADE, ADMM_DECADE, PICTURE_DECADE = 100, 250, 150
RANKED_DECADE = 500  # Under SLOPE a Newton step maps every row, and so costs tens of sorts.
NEWTON_DECADE = 100  # On a model. Most take 10 to 40 steps; a degenerate one is slow to start.
PROGRAM_DECADE = 25  # Likewise for semismooth Newton on a program: one interior-point solve.

# Working sets.
CAPACITIES = (128, 256, 512, 1024, 2048)  # Below 128, or 256 for runs, the time is overhead.
WHOLE_GRAM = 256  # Up to here a Gram matrix of all columns costs what a few sets would.
SEARCH_GRAM = 768  # Up to here a nonconvex search along a chain repays a Gram matrix's factors.
MAX_COLUMNS = 2**27  # The entries of a set's dense columns: a gigabyte.
SPARSE_CAPACITY = 8192  # Or an eighth of the columns. Its cost follows the nonzeros in use.
GROWTH, FIRST_SET = 4, 256  # A set takes at most this multiple of the nonzeros, and so many more.
PRODUCTS_PER_READ = 12  # A Gram matrix's multiplications in the time of one entry of a gradient.
ENTRIES_PER_DECADE = 6  # A Gram matrix and its factors cost 1/2 step an entry, for three digits.
SCALAR_COST, COLUMN_COST = 15, 10  # A sparse entry's time in dense ones; a column's in sparse ones.
LEAST_DECADE = 40  # Gradient steps for a digit. Newton steps cost as much, and compile far longer.
FADING = 0.9  # Of the steps for a digit last seen, at each new weight of a path.
RUN_DECADE = 300  # Times rows/columns: the same for steps on a whole chain, which need no sums.
GOAL_MARGIN = 0.7  # Aiming a little under `tol` saves a further step.
PATIENCE, FAILURE = 10, 4  # Steps without progress, and how many a failed small solve counts as.
HEADWAY = 1e-3  # A relative fall of the objective that counts as progress.
SET_STEPS = 16  # In one call of an eager solve's program, which bounds the wait for Ctrl-C.

# The factor by which a set's residual should fall, if the set lacks entries and if it does not.
SET_FORCING = 1e-2, 1e-3
GRAM_FORCING = 1e-3, 0.0  # Sweeps over a Gram matrix cost far less than the next set.
SPARSE_FORCING = 0.3, 0.03  # The next set of sparse columns costs little.

# Paths.
BATCH = (4, 16)  # Weights checked at once, for a sparse and a dense X: about three gradients' time.
BATCH_ENTRIES = 2**23  # The most entries of their gradients and predictions.
BATCH_MARGIN = 0.5  # As GOAL_MARGIN, with room for the gradient to shrink from weight to weight.
GRAM_SAFETY = 1e3  # A certificate trusts a Gram matrix whose rounding is this far below `tol`.
CANCELLATION = 8  # A fold's Gram matrix may lose this factor of accuracy to a subtraction.

# The small problem.
PLAIN_SWEEPS = 2  # After a restart. Momentum only slows a well-conditioned set.
NONMONOTONE = 0.85  # Zhang and Hager's value.
FUSED_PASSES = 3  # Of the fused map in a first trial. Its jumps carry over from step to step.
MODEL_STEPS = 400  # Steps on one model. At more for a digit, Newton's method on all of x is faster.
LEAST_RUN, ENTRIES_PER_STEP = 6, 20  # Gradient steps, for a set's size, in the time of a factor.
NEWTON_RUN, ROUNDS = 8, 20  # Newton steps in a row, and runs of each kind: enough for a cold start.
NEWTON_ENTRIES = 2048  # Over a set's size: the longer run that a small factor affords.
FEW_ROUNDS = 4  # With more columns than rows, each Newton step may gain only one zero.
LEAST_FACTOR = 48  # A smaller factor saves no time, and so gets no code of its own.
RUNAWAY = 1e3  # A residual that ends this many times its first has diverged.
KINK_REACH = 10.0  # A shortened Newton step may still pass a few kinks.

# Quadratic models of a loss on one set.
MODELS = 12  # The most, which is enough for six digits.
MODEL_FORCING = 0.3, 0.1  # Without and with a Gram matrix, whose steps are the cheaper.
DAMPING, LEAST_DAMPING = 1e-2, 1e-6  # Shares of the typical curvature, added where a loss is flat.
STALE_RATE = 0.3  # A change of the curvature by this share is worth a new Gram matrix.
ROWS_PER_ENTRY = 8  # A sample of so many rows gains at least half a digit in each model.
ENTRIES_PER_STRIDE = 16  # A Gram matrix of fewer rows would cost less than the gradients it adds.
LEAST_STRIDE = 4  # For a quadratic loss, which one exact Gram matrix solves.
SAMPLE_ERROR = 0.5  # The logarithm of an error in the curvature that calls for more rows.

# The nonconvex search on working sets.
DESCENT_STEPS, DESCENT_RESIDUAL = 20, 1e-3  # Objectives then compare to about its square.
EXPLORING_ROOM = 64  # Spare entries in the set of a run of ADMM, beyond half of those in use.
CONTINUATION = 5  # Weights on the way down: about a halving each, for a typical fit.
RUN_BETAS = (0.03, 0.1, 0.25)  # The first β of each run of ADMM, in mean curvatures.
RUN_LAST_BETA = 2.0  # From here on the proximal maps of the usual penalties are continuous.
RUN_ORDER = 480  # On a larger set these factors would take longer than the rest of the search.
RUN_ROUNDS, RUN_LENGTH = 6, 30  # A factor for each round costs about as much as its steps.

# The nonconvex search on all of x.
CHEAP_DATA = 2**18  # Up to this many numbers in the problem, runs take a fraction of a second.
CHEAP_FACTOR = 2**29  # So do a few factors that each take this many multiplications.
UNPENALIZED = 2.0**-12  # A run from this β stops after one step, near the fit with no penalty.
FIRST_BETAS, LAST_BETA = (1.0, 0.1, 0.01, 0.3, 3.0, UNPENALIZED), 20.0  # In mean curvatures.
SEARCH_ROUNDS, SEARCH_LENGTH = 36, 10  # β is held for a third of the rounds, and then grows.
COOLING_BETAS, COOLING_STEPS = (0.1, 0.25), 120  # Linearised runs, for a large problem.
COOLING_HOLD = 0.2  # The share of such a run before β grows.
DOUBLINGS, DOUBLING_LENGTH = 5, 40  # Of β in a large problem's one exact run.

# Sequences of models. Majorants converge only linearly, so accuracy is wasted on them; except on
# the first, whose solution decides the local minimum.
NEWTON_FORCING, MAJORANT_FORCING, RELAXATION_FORCING = 0.03, 0.1, 1e-3
TIGHTENING = 0.01  # Multiplies the majorants' factor whenever one raises the objective.
LEAST_LAGGED = 48  # From this order on, a Hessian of many rows costs several gradients.
SECANT_RATE = 0.5  # A Hessian is kept while it predicts a change of the gradient this well.
MAX_HALVINGS = 40  # A shorter step is lost in rounding.

# Semismooth Newton. A larger change of β saves subproblems, but makes each harder.
BETA_GROWTH, MULTIPLIER_STEPS = 10.0, 50  # Past this many steps a subproblem's β is too large.
BETA_SHRINKAGE, DUAL_STEPS = 5.0, 25  # Likewise, on the dual.
LEAST_BETA = 10.0  # In roundings of the curvature. Under this the dual's factor has no digit left.
WARM_STIFFNESS = 0.45  # A warm start's β is ε to minus this power, which leaves half of the digits.
CG_TOLERANCE, CG_STEPS = 1e-2, 500  # A Newton direction needs no more accuracy.
REFINEMENT = 1e-4, 32  # The same, after a factor. Each step finds a direction that it has lost.
LINE_TRIALS = 80  # Bisection in the logarithm has closed any bracket by then.

# The interior-point method.
FIRST_GAP = 1.0  # The first τ, as a share of the loss for each entry.
TO_BOUNDARY = 0.99  # The usual share of the way to the nearest bound.
INTERIOR_DAMPING = 1.0, 0.5  # The least and most curvature added where there is none: powers of ε.
GIVE, GIVE_CHANGE = (0.8, 0.5, 0.45), 3.0  # The least, first and most δ, as powers of ε.

# Working sets of samples.
SAMPLE_SHARE = 8  # One sample in this many. With fewer, the factor takes most of a step's time.
SAMPLE_POLL = 512  # So many samples place the edge of the set to within about a tenth.
SAMPLE_RUNS = 4, 8, 40  # The least, first and most steps in a run, which costs two full steps.
CROSSINGS = 0.01  # Of the set's size: outside samples that a short step may move past a kink.
ORDER_CUBES = 100  # order³ over this is a factor's cost, in entries of a pass over the data.

# The dual of a piecewise linear loss with a ridge.
KERNEL_ROWS = 1024  # Up to here the rows' Gram matrix costs under a hundred steps.
INTERCEPT_SHARE = 0.1  # Of that matrix's diagonal. Less takes more steps, and more slows each.
DUAL_DECADE = 6  # Steps, each of up to MODEL_STEPS, that must gain a digit.

# Pictures and graphs.
ACCELERATION, EARLY_STEPS = (0.5, 0.25), 10  # γ, early and later: wide flat regions want less.
SWEEPS = 12  # The iterations in a step. They share one measurement, which costs several.
FIRST_STEP = 4.0  # τ at the start; the method soon forgets any value that is large enough.

# Blocks.
AXIS_LIMIT = 2048  # The longest axis whose Gram matrix is decomposed: about a second.
ASPECT_LIMIT = 8  # The projection may cost this many times as much as the operators.
# For this many steps β moves by up to this factor a step, towards this ratio of the residuals.
OPENING, NUDGE, DUAL_OVER_PRIMAL = 20, 1.5, 200.0
