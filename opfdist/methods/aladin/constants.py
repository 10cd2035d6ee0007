"""The constants of ALADIN. All apply to the scaled problem, and all are empirical."""

# The proximal term and the coupled problem. e is the consensus error, held at 1 or below.
RHO = 10.0  # for prices of about 1; it grows in proportion to higher ones
FIRST_RHO_SHARE = 0.03  # with no prices yet, the targets are only a guess, and must not push an agent to its limits
MU, MU_ERROR = 100.0, 1e-6  # μ = MU / max(e, MU_ERROR), so that the slack does not slow the last rounds
DAMPING, LEAST_DAMPING = 0.005, 1e-7  # δ = DAMPING·e, the share of the proximal term that the coupled problem keeps
FIRST_RAISED_DAMPING, DAMPING_GROWTH, MOST_DAMPING = 1e-5, 4.0, 1e8  # until that problem is convex

# The barrier parameter.
FIRST_TAU = 0.3
WARM_TAU = 1e-3  # times the tolerance, which is about where the run before has ended
TAU_FACTOR, TAU_POWER = 0.08, 1.3  # τ⁺ = min(0.08·τ, τ^1.3)
SOLVED = 10.0  # τ falls once no proximal term is above this multiple of it
LOST, TAU_RISE, HIGHEST_RISE = 1e4, 10.0, 0.01  # above this multiple, it rises by this factor, up to this value

# Watched limits. An agent watches as many as it has coupled variables, within this range.
FEWEST_WATCHED, MOST_WATCHED = 16, 600
PROBES = 8  # random moves of the coupled variables, from which the risks are estimated
RISK_MEMORY = 0.3  # the share of its risk that a limit keeps from round to round
SURPRISE = 1.0  # a gap is a surprise if its logarithm differs by this much from what the model predicted
SURPRISE_ROUNDS, SURPRISE_RISK = 4, 100.0  # for so many rounds, it then counts as this much riskier
MOST_SURPRISES = 2.0  # and adds one to the number that are watched, up to this multiple of the usual number

# The safeguard.
RETRIES, RETRY_SHARE = 3, 0.25  # steps in a run that may be shortened to this share, after a local solve has failed
PATIENCE, PROGRESS = 10, 0.5  # ALADIN gives up after this many rounds that fail to halve the least error
# Prices grow without bound where the rows cannot be met. Above this level, the consensus gets only so many rounds.
HIGH_PRICE, DEADLOCK = 300.0, 4

# Mehrotra's method, for the agents' problems and the coupled one.
WARM_STEPS, COLD_STEPS, COUPLED_STEPS = 30, 100, 40
LOCAL_ACCURACY = 0.1  # times the tolerance. A solve that stops gaining may end at the tolerance itself
CENTRED, COUPLED_CENTRED = 0.01, 0.1  # at a solution, each product gap·z is within this share of τ
LEAST_PRODUCT, LEAST_COUPLED_PRODUCT = 0.1, 0.01  # in a solve, none falls below this share of the step's aim
SHORT = 0.5  # at a fixed τ, the corrector of a shorter step can make the steps cycle
SHORT_FRACTION = 0.9  # such a step goes only this share of the way to the limit that blocks it
JAM = 0.1  # a shorter step shows that the point is too near its limits for how far it has to go
LOCAL_LIFT, COUPLED_LIFT = 10.0, 30.0  # its products gap·z are then raised by these factors
HIGHEST_LIFT, HIGHEST_COUPLED_LIFT = 0.1, 10.0  # and no higher than these
COUPLED_LIFTS = 4
CYCLE = 20  # steps, after which the line search forgets its earlier points
UNMET = 1e-3  # the share of its first residual that the coupled problem may keep
