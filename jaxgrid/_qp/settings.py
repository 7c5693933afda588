"""Every constant of the two outer loops.

W stands for the cost's weight on a variable, and eps for the rounding unit. A name that ends in
_EXP is an exponent of eps. A figure without a source was chosen on the random and textbook problems
of the benchmarks.
"""

# --- Inexact Newton steps (Nocedal and Wright, 7.1)
# A QP's step leaves a residual below the distance from the optimum. Inside the barrier, that
# distance is this many times the root of mu.
INTERIOR_RESIDUAL = 10.0
# The forcing term, by which a solve shrinks its residual, is from eps ** FORCING_MIN_EXP to this.
FORCING_MAX, FORCING_MIN_EXP = 1e-2, 0.5
# An error that is larger than the slacks cuts the barrier's steps short. So each stall multiplies
# the forcing term by the first figure, down to eps to the second.
FORCING_DECREASE, FORCING_STALLED_EXP = 0.01, 0.75
# A step need not go below this share of the tolerance. It is also an NLP's largest forcing term.
FORCING_FINAL = 0.1
# From this many stalls on, each inner solve is checked against its own equations.
VERIFY_AFTER_STALLS = 2
# On a singular arc, the curvature lies between the times, and a step can take several hundred.
MAX_CG_STEPS = 1000

# --- Regularisation
# R is raised to W eps ** PRIMAL_REG_EXP, and to less as the residual falls, so that it has pivots.
PRIMAL_REG_EXP = 0.75
# A total's equation has the dual regularisation eps ** DUAL_REG_EXP / W. Otherwise the multiplier
# of an active total, all of whose inputs are at their bounds, would be undetermined.
DUAL_REG_EXP = 0.6

# --- The active set: an active bound has the penalty rho W, and a multiplier (N and W, 17.3)
# A low rho keeps iterative methods quick while the set is still wrong. After a crossover, and in a
# derivative, the set is known.
RHO_INIT, RHO_CROSSOVER = 10.0, 1e3
# More on x would hide the rest of Q in the rounding of the Riccati recursion. On u or in the border
# it only fixes that variable.
RHO_MAX_EXP = {"x": -0.65, "u": -1.5, "border": -1.5}
# rho grows, by up to this factor at a time, until a step leaves only a share of the violation.
# Bounds that couple cells leave more, since an iterative method's steps grow as the root of rho.
RHO_INCREASE, VIOLATION_DECREASE, COUPLED_VIOLATION_DECREASE = 10.0, 0.03, 0.3
# A step is no stall if the error halves, or if the number of bounds that enter or leave the set
# falls by this factor, as in Judice and Pires' block pivoting.
PIVOT_DECREASE = 0.7
# The barrier takes over after so many stalls, or once a crossover has made the error so much
# larger.
ACTIVE_SET_STALLS, CROSSOVER_DIVERGENCE = 4, 1e3

# --- The interior point method (N and W, 16.6)
TAU = 0.99  # the fraction to the boundary
# mu starts at eps ** MU_INIT_EXP times what the residuals suggest. A step can lower it a
# hundredfold, but one that is too small takes dozens of short steps.
MU_INIT_EXP = -0.4
# After so many stalls with elastic bounds that are violated, it starts again from their prices.
ELASTIC_STALLS = 8
# Mehrotra's second-order term is scaled down after an affine step that is shorter than this.
ALPHA_AFFINE_MIN = 0.3
# The crossover comes when the error is below eps ** CROSSOVER_EXP, or mu has fallen by eps. Each
# further one waits until they have fallen by the second figure again.
CROSSOVER_EXP, CROSSOVER_DECREASE = 0.3, 1e-2

# --- Derivatives
# The inputs' proximal weight is sigma W, with sigma from eps to the first figure to the second.
SIGMA_INIT_EXP, SIGMA_MIN_EXP = 0.6, 1.75
# If it leaves more than this share of a round's residual, it falls by the factor; rho rises alike.
ROUND_DECREASE, SIGMA_DECREASE = 0.1, 30.0
# What no solution can meet is found only as accurately as one solve, so it is dropped in parts.
MAX_DROPS = 12
# A direction is flat only if its curvature is also below this share of the lightest weight.
FLAT_SHARE = 1e-3

# --- The least multipliers
# A ratio test allows for so many roundings. Unless it settles in so many rounds, nothing changes.
RATIO_ROUNDINGS, MAX_RATIO_ROUNDS = 8, 100

# --- Presolve
# A linear cost that is eps ** HUGE_COST_EXP times the other data is capped, at first at eps **
# COST_CAP_EXP times that. The least linear cost counts as such data, if it is below USUAL_COST.
HUGE_COST_EXP, COST_CAP_EXP, USUAL_COST = -0.4, -0.1, 1e5
# A budget may have been overspent by the default tolerance, which is a little below this.
OVERSPENT_EXP = 0.65

# --- Giving up
MAX_STALLS, MAX_BARRIER_STARTS = 30, 8
# A certificate of infeasibility covers inputs up to eps ** RADIUS_EXP times the present ones. One
# from the bounds' multipliers alone goes further by eps to the second figure.
RADIUS_EXP, WIDER_RADIUS_EXP = -0.3, -0.4
# An NLP looks for one only after so many stalls, and its restoration phase gives up then.
CERTIFY_AFTER_STALLS = 15

# --- Nonlinear programs (N and W, 19.3 and 19.4)
# mu falls, by a factor in SIGMA_RANGE, once the Newton decrement for each inequality is below
# KAPPA_EPSILON times it. That is Fiacco and McCormick's rule.
KAPPA_EPSILON, SIGMA_RANGE = 3.0, (0.01, 0.2)
# A model that is steep at a bound holds for a tenfold change of the slack, and no more.
NLP_TAU = 0.9
# rho grows from this as the error falls, so that the steps converge as Newton's do.
NLP_RHO_MIN = 1e4
# A dual stays within this factor of mu / slack, as in IPOPT.
KAPPA_SIGMA = 1e10
# A negative curvature counts as at least this share of the convex model's.
CURVATURE_MIN = 0.1
# The Hessian gains a multiple of W, as in Levenberg and Marquardt's method. That shrinks by the
# factor after a whole step. After one below ALPHA_SHORT it grows, to DAMPING_MIN at least.
DAMPING_MIN, DAMPING_FACTOR, ALPHA_SHORT = 1e-4, 10.0, 0.3
# It starts high from cold, where long steps would leap to some distant local optimum. The barrier
# shortens steps itself, and needs less.
DAMPING_INIT, INTERIOR_DAMPING_INIT = 10.0, 0.1
# mu stays while more than this share of the curvature along a step is damping.
DAMPING_SHARE_MAX = 0.5
# Below this error, Newton's method is taken to converge: the damping fades, a step that halves the
# error is accepted whatever the merit says, and the defects need not fall.
LOCAL_TOL = 1e-3
# Otherwise, a step is a stall unless the largest defect falls below this share of its least so far.
DEFECT_DECREASE = 0.9
# In the merit, a defect costs this many times its costate. Any figure above 1 makes it exact.
MERIT_PENALTY = 1.5
ARMIJO, ALPHA_MIN = 1e-4, 1e-6
# A step is doubled while the merit falls by this share of its slope. Newton's would give a half.
TANGENT_SHARE = 0.75
# A start keeps this far from its bounds (as in IPOPT), and from x0 and the idle input.
BOUND_PUSH, START_PERTURBATION = 1e-2, 1e-3
# To move a state by its own size costs at least this share of what its costate and the cost show.
LEAST_WEIGHT = 0.01
# Costates are inflated if they price the states' moves at eps ** INFLATED_EXP times the cost.
INFLATED_EXP = -0.5
# The search for negative curvature ends when this share of a scattered right-hand side is left.
CURVATURE_SEARCH_TOL = 0.03
