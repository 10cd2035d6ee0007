"""The constants of the barrier methods. A name in brackets is that of Ipopt's option for the same purpose.

All apply to the scaled problem. A value that cites no source is empirical.
"""

# Starts, as (τ, the distance kept from each bound) [mu_init, bound_push].
COLD_START = 1.0, 0.1  # far inside, so that the first steps are long
WARM_START = 1e-7, 1e-8  # close enough to measure how well the given point fits
RESTORATION_START = 0.1, 0.01  # Ipopt's own defaults
RESTART = 0.1, 1e-3  # centres a point again, without losing its feasibility
WARM_TAU_GAIN, WARM_TAU_MAX = 1e3, 0.1  # τ = gain·(the mean KKT error)²: a poor fit needs room
WARM_PUSH_GAIN, WARM_PUSH_MIN = 0.1, 1e-4  # push = gain·√τ, as a gap on the central path is about √τ

# The barrier parameter, by Mehrotra's rule τ = σ·(the mean complementarity).
SIGMA_POWER, SIGMA_MIN = 3, 0.01  # Mehrotra's cube; τ falls at most a hundredfold a round [sigma_min]
FULL_STEP, BARRIER_TOL_FACTOR = 0.9, 100  # after so long a step, errors of 100·τ count as solved [barrier_tol_factor]
PRIMAL_LAG, RESTORATION_LAG, DUAL_LAG = 0.1, 1e-3, 1e-5  # τ stays above these shares of the errors, or steps jam
TAU_MIN_RANGE = 1e-4, 0.1  # times the tolerance [mu_min]
COST_ERROR_SHARE = 0.1  # of the tolerance, which the complementarity may add to the cost's relative error
TAU_MIN_REACHED, TAU_MIN_ACCEPTED = 2, 3  # multiples of the least τ: for the last rounds, and for the stopping test
NEAR_TOL = 10  # an error within this multiple of the tolerance needs no further care

# Inertia correction, after Wächter and Biegler's algorithm IC.
FIRST_SHIFT, MIN_SHIFT, MAX_SHIFT = 1e-4, 1e-9, 1e12  # δ [first_, min_ and max_hessian_perturbation]
SHIFT_INCREASE, SHIFT_DECREASE = 8, 3  # κ⁺ and 1/κ⁻ [perturb_inc_fact, perturb_dec_fact]
FACTORISATIONS = 4  # a round; a factor without pivoting can break down, and a larger δ mends it
ROW_SHIFT = 1e-12  # keeps W regular where coupling rows repeat each other [jacobian_regularization_value]
# A shift above the first, at a violation below the second, suggests rounding errors and no true curvature.
SUSPECT_SHIFT, SUSPECT_VIOLATION = 1e-5, 1e-5
SUSPECT_ROUNDS, DUAL_SHIFTS = 3, (0.0, 1e-8, 1e-7, 1e-6)  # after every so many such rounds, the next least dual shift

# The direction.
REFINEMENTS, REFINEMENT_GAIN = 6, 0.5  # refining ends once it fails to halve the residual [max_refinement_steps]
FORCING_TERM = 1e-3  # η of an inexact Newton step: the residual that may stay, as a share of the error
SHORT_STEP_SLACK = 100  # times as much may stay in a short step, which leaves a third of the error anyway
FRACTION_TO_BOUNDARY = 0.99  # at least; it tends to 1 as τ falls [tau_min]
LONG_STEP = 0.7  # a longer step needs no centrality corrector
TRIAL_FACTOR, TRIAL_INCREASE = 1.5, 0.2  # Gondzio's corrector aims at the length 1.5·α + 0.2
BETA_MIN, BETA_MAX = 0.1, 10  # and pulls the products gap·z to within these multiples of τ, as he does
CORRECTOR_GAIN, CORRECTOR_PRIMAL = 0.02, 0.9  # it must add this to the two lengths, and keep this share of the primal
CORRECTOR_RESIDUAL = 10  # and may raise the system's residual by this factor

# The line search.
MEMORY = 5  # a trial must beat the worst of this many points: Grippo's non-monotone rule, against the Maratos effect
HALVINGS = 12  # a shorter step would make no progress
THETA_MAX_FACTOR = 100  # the most by which a step may raise the violation [theta_max_fact]
ROUNDING = 1e-10  # the relative change of a cost that rounding errors can cause
S_MAX = 100  # dual errors count relative to the multipliers once these average more [s_max]

# Stalls, and the restoration phase.
PATIENCE, PROGRESS = 20, 0.9  # a stall is this many rounds that fail to lower the least error by a tenth
TINY_STEPS, TINY_TOTAL = 8, 0.3  # or this many steps in a row whose lengths add up to less
DIVERGING_MULTIPLIER = 1e8  # multipliers grow without bound where the constraints cannot be met
ATTEMPTS = 4  # stalls, before the run fails
OFF_CENTRE = 0.1, 1e-4  # a stall below this violation and mean complementarity needs a restart, not a restoration
REQUIRED_REDUCTION = 1e-3  # of the violation, for a restoration to end [required_infeasibility_reduction]
STATIONARY, SETTLED = 1e-3, 0.01  # infeasible: errors below these shares of the penalty's slope, and of its value
WEAK_PENALTY = 0.1  # below this slope the barrier outweighs the penalty, which is then tightened

# Local steps.
VARIANT_RHO = 100.0  # ρ, for aladin-active-set and aladin-bilevel
VARIANT_STEPS = 2  # Newton steps in an inexact local step; more save no rounds
INEXACT_IPOPT_STEPS = 20  # the same for a user's Ipopt
EXACT_STEPS, EXACT_IPOPT_STEPS = 15, 500  # in a solve to the end: Newton first, and then Ipopt
LOCAL_COLD_START, LOCAL_WARM_START = (0.1, 0.01), (1e-6, 1e-6)  # (τ, push) of such a solve; cold as in Ipopt
LOCAL_IPOPT_WARM_TAU = 1e-4  # leaves room to get away from where Newton's steps failed
LOCAL_FRACTION_TO_BOUNDARY, LOCAL_TINY_STEP = 0.995, 1e-3  # with no line search, a tiny step counts as a failure
LOCAL_RESIDUAL = 0.1  # a direction whose residual exceeds this share of the tolerance is refined once
LOCAL_PUSH = 1e-3  # times τ: small enough to leave Ipopt's answer where it is
