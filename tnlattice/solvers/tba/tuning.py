"""Every tuned number of the solver, with its reason. None of them enters the equations."""

from typing import NamedTuple


class Resolution(NamedTuple):
    density: float  # poles in a stretch as long as their distance from the strip
    misfit: float  # the largest residual of a solution, with room for states that vary quickly
    settled: float  # a Newton step below this ends the iteration
    correction: float = 0.0  # of a guess, at which the strides aim
    digits: float = 16  # of the free energy
    inshore: float = 0.0  # a shift of Cauchy's contour, so that two resolutions check that too
    distance: float = 1.0  # of the poles from the strip at each mark, over that given below


ROUGH_DIGITS = 7
ROUGH = Resolution(1.8, 1e-2, 5e-2, 0.5, ROUGH_DIGITS)  # enough to follow a state
CAREFUL = Resolution(2.6, 1e-3, 3e-3, 0.15, ROUGH_DIGITS)  # for a state that is lost on that
# Two neighbours give an answer and its error. The later ones serve if the first two disagree.
# A unit of density gains about two digits, until the poles on one curve are dependent to rounding
# and the misfit stays at 3e-11. So the later curves lie nearer. The last is good to rounding.
FINE = tuple(
    Resolution(density, 1e-6, 1e-9, inshore=0.05 * (n % 2 == 0), distance=distance)
    for n, (density, distance) in enumerate(((4.2, 1.0), (5.0, 1.0), (6.0, 0.7), (7.2, 0.5)))
)
# In units of conformal weight: where polishing stops, what it may give, and what rounding adds.
GOOD_ENOUGH, ACCEPTED_ERROR, ROUNDING = 2e-10, 1e-8, 3e-12
SAME_LEVEL = 10 * ACCEPTED_ERROR  # reached on two routes
GOOD_SLOPES, ACCEPTED_SLOPES = 1e-7, 1e-5  # the first two for derivatives, which lose some digits

NUDGE = 1e-4  # of a state, to see how an energy depends on its softest direction

# The basis

SMALLEST_SINE = 0.7  # on the strip a sine is about [0.7] or more, even where it has a zero

# Where t_q varies quickly, as (place beside the edge, distance of the poles from the strip).
# B^N falls double-exponentially just inside the edge, which t_p feels most.
SEA_MARKS = ((-0.75, 0.16), (-1.1, 0.25), (0.0, 0.4))
PLAIN_MARKS = ((-0.75, 0.35), (-1.1, 0.5), (0.0, 0.4))
CENTRE_DISTANCE, COLUMN_DISTANCE = 0.5, 0.7  # the nearest singularities are one away
CALM_DEPTH = 2.0  # of the sea, below which B^N is lost in rounding on the whole contour
WIDENING = 0.55  # the poles recede at this slope, like the singularities of a sum of exponentials
FARTHEST_POLE = 0.8  # over g: the basis has the period 2ig, so poles past g come back
POLE_REACH, POINT_REACH = 1.2, 1.6  # over g, beyond the last mark: tails decay like e^(−2πx/g)
TAIL_POINTS = (0.15, 0.35, 0.6, 1, 2, 8)  # over g, beyond that: they pin the constant at infinity
OVERSAMPLING = 1.7  # points for each pole, so that nothing hides between the points
# In the sea B^N is a pure phase at Im x = ½, and dies at the first height. Deep inside, the
# contour rises again to the second, to pass the zeros of bound states.
DIP, DEEP_HEIGHT = 0.3, 0.44
# Zeros of f closer than the radius count as a multiple one, and its derivatives come from so many
# points on that circle. They are taken times powers of the range over which t_q varies there.
ZERO_CIRCLE, ZERO_RANGE = (12, 0.04), 0.15

# Newton's method

# The damping follows the misfit between these. The first is the root of the rounding error.
LEAST_DAMPING, MOST_DAMPING = 1e-7, 1e-3
MOST_FACTORISATIONS, STEPS_PER_FACTORISATION = 5, 4
DEVICE_STEPS = 5  # from a rough solution three do, and the last only shows that
DEVICE_POINTS = 64  # in one batch, whose equations the host holds meanwhile
INVERSE_ITERATIONS = 3  # enough to find a singular value that stands out
CONTRACTION = 0.35  # a factorisation serves while each step is this much shorter than the last

# Continuation

FIRST_STRIDE, LONGEST_STRIDE, SHORTEST_STRIDE = 0.2, 6.0, 5e-3  # in ln N, or in πθ
TRACKING_FACTORISATIONS = 4  # a guess that needs more is better replaced by a shorter stride
LARGEST_CORRECTION = 1.2, 3.5  # distinct states mostly lie further apart; and over the aim
REFIT_CORRECTION = 0.5  # the same, where only the basis has changed
TURN = 3  # the correction that one turn of a hole counts as, so that 0.4 of one is the largest
FIRM = 0.06  # over g: a regular Jacobian has no singular value below this
SAME_STATE = 5  # over the misfit: solutions closer than this are one
HOLE_WEIGHT = 0.05  # in that distance: a hole one weight deeper then lies 0.3 away
MOST_GROWTH = 2.5  # of a stride over the last
RAMP = 0.85  # over the edge: from here on the features of t_q move with it, and further in less
# Points start from the nearest node of a grid in μ/λ and θ, which is one first stride away.
# Each column's spacing is the last one's times the second, so that no two meet on a node.
GRID = 1 / 8, 0.961
RAY_LENGTH = 32  # over g: further than any Im θ has to go
# The ways that are tried in turn, as a resolution and a bow into complex θ.
Ways = tuple[tuple[Resolution, float], ...]
WAYS: Ways = ((ROUGH, 0.0), (CAREFUL, 0.0), (CAREFUL, 0.15), (CAREFUL, -0.15))


class Box(NamedTuple):
    beyond: float  # the edge
    height: float


# A zero of t_p becomes a hole inside the first, and stops being one outside the second. The margin
# between them keeps it from going to and fro.
HOLE_ENTERS, HOLE_LEAVES = Box(0.25, 0.15), Box(0.6, 0.25)
DYING_SEA = 0.1  # |B^N| beside a hole that counts as bound. Above this its logarithm converges well
SAME_HOLE = 1e-3  # the holes of the highest states lie ten times as far apart
SHORE = 1.75  # new holes are sought this far in. One further in would have a weight of forty
# Two zeros can meet only up to this depth. Such a pair stops being holes within the first distance,
# and cannot become holes within the second. A step that ends within the third has gone too far.
COLLISION_DEPTH, PAIR_LEAVES, PAIR_ENTERS, COLLIDED = 0.25, 0.35, 0.45, 0.05

# Energies

DRY_DEPTH = 1.15  # this far inside the edge, B^N is below rounding
CLEARANCE = 0.5  # of Cauchy's contour from any singularity
SAME_TOWER = 1e-5  # in R, at a column. The first fine basis has it a hundred times as well
CAUCHY_POINTS, CIRCLE = 20, 0.05  # with that clearance, either rule is good to rounding

# Homes

FREE_DISTANCE = 0.8  # over g, beyond the edge: a column there shifts a level by under 0.01
FREE_FOR_GOOD = 7  # the same, for under 1e-18
BOUND_WITHIN = 0.35  # of a pole. Further off, a bound state lies above the band's middle
# A column this close to a pole may bind a hole. It counts as a free spin until it is so deep in the
# sea that the bound state would lie above every wanted level.
BINDING_RANGE, BINDING_DEPTH = 0.75, 1.4

# Seeds and towers

SEED_V = -0.3  # u = 0.2λ
SEED_TOLERANCE, SAME_SEED = 1e-12, 1e-7  # of the exact solve, and for levels that it may mix
SEED_REACH = 2.5  # over g: further out, t_q is constant to the fit's accuracy
ZERO_MODE = 1e-6  # an odd t_q below this vanishes: a seed has it to rounding, and others are near 1
SMALLEST_SEED, MOST_SEED_SIZES = 6, 4
# Up to so many states for each level, and in all, every level is found sooner than the lowest.
DENSE_SEED = 12, 700
LARGEST_SEED = 400_000  # states, which take seconds and well under a gigabyte
SEED_PATIENCE = 10  # seconds that a seed may take, even where the row itself would take fewer
QUICK_SEED = 1000  # states. Below this an exact solve costs less than descendants do
SAME_DESCENDANT = 0.02  # of the size of its t_q. Two rough solutions of one state differ by 0.003
MOST_STATES = 400
NEAR_LIMIT = 0.03  # at the far size, every scaled energy is this close to its limit

# Completeness

ROUGH_ERROR = 2e-2  # of a scaled energy before it is polished
# A level not in hand may have fallen from its limit this many times as far as any in hand, and
# besides by this share of the largest rise, up to the third figure. All go like the root of a gap.
FALL_MARGIN, RISE_MARGIN, LARGEST_RISE = 1.5, 0.25, 0.5
FAIR_SAMPLE = 4  # states of a tower. One with fewer in hand may fall otherwise than they show:
# by this much for each column whose field is at full strength (0.54 has been seen), and as if each
# column were so many faces, up to the third figure.
FIELD_FALL, FACES_OF_A_COLUMN, LARGEST_FALL = 0.6, 2.0, 0.7
KEPT_BAND = 0.7  # a state that is bound to a column lies at least this high in the band

# Flows

CONTINUUM = 1e-12  # the slowest correction, N^(−2/period), at the size that stands for ∞
CONTINUUM_MARGIN = 5  # its coefficient, over one plus the gap. The largest seen is 1.3
LARGEST_LOG_SIZE = 200  # beyond which the factors of the holes overflow
BESIDE_EDGE = 1e-11  # in η: where the states from the two ends are compared

# The answer

MOST_MU = 0.9  # |μ − pλ|/λ. At 1 the sea dries up
NEAR_POLE = 1e-9  # a bound state of less energy stays among the low levels up to 10^12 faces
OFFSET_ROUNDING = 2e-15  # of the energy of a bound state, which is a difference of logarithms
REAL_WITHIN = 1e-9  # the phase of an eigenvalue that counts as real
# In θ, for the slope of the equations, that of an energy, and second derivatives. Truncation and
# rounding then balance.
DIFFERENCE_STEPS = 5e-6, 5e-4, 3e-3
REFINEMENTS = 2  # of a linear solve: each regains some eight digits
PAST_ALL_SEEDS = 64  # faces
# For the choice of a solver, fitted to the cases of experiments/slow_corners.py.
SECONDS_PER_STATE, STATES_BESIDES, BYTES = 4e-3, 6, 5e8
CROWDED_SIZE, CROWDING = 12, 5  # so near the seeds, a proof takes many more states, or fails
