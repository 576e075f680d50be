"""Every tuned number of the solver, with its reason. None of them enters the equations."""

from typing import NamedTuple


class Resolution(NamedTuple):
    density: float  # poles in a stretch as long as their distance from the strip
    residual: float  # the largest that a solution has, with room for states that vary quickly
    settled: float  # a Newton step below this ends the iteration
    correction: float = 0.0  # of a predictor, at which the step sizes aim
    digits: float = 16  # of the free energy
    distance: float = 1.0  # of the poles from the strip at each mark, over that given below


ROUGH = Resolution(1.8, 1e-2, 5e-2, 0.5, 7)  # enough to follow a state
CAREFUL = ROUGH._replace(density=2.6, residual=1e-3, settled=3e-3, correction=0.15)
FOLLOWING = ROUGH, CAREFUL, CAREFUL._replace(density=4.2, residual=1e-4, settled=3e-4)
# Two neighbours give an answer and its error. The later ones serve if the first two disagree.
# A unit of density gains about two digits, until the poles on one curve are dependent to rounding
# and the residual stays at 3e-11. So the later curves lie nearer. The last is good to rounding.
FINE = tuple(
    Resolution(density, 1e-6, 1e-9, distance=distance)
    for density, distance in ((4.2, 1.0), (5.0, 1.0), (6.0, 0.7), (7.2, 0.5))
)
# In units of conformal weight: where refinement stops, what it may give, and what rounding adds.
GOOD_ENOUGH, ACCEPTED_ERROR, ROUNDING = 2e-10, 1e-8, 3e-12
SAME_LEVEL = 10 * ACCEPTED_ERROR  # reached in two ways
GOOD_SLOPES, ACCEPTED_SLOPES = 1e-7, 1e-5  # the first two for derivatives, which lose some digits

# The basis

SMALLEST_SINE = 0.7  # on the strip a sine is about [0.7] or more, even where it has a zero
# Where t_q varies quickly: the depth in the sea, and the distance of the poles from the strip for
# the driven node and for the others. The drive falls double-exponentially just inside the edge.
EDGE_MARKS = ((0.0, 0.4, 0.4), (0.75, 0.16, 0.35), (1.1, 0.25, 0.5))
CENTRE_DISTANCE, COLUMN_DISTANCE = 0.5, 0.7  # the nearest singularities are one away
KINK_DISTANCE = (
    0.2  # slow kinks give the nodes beside theirs a pole of high order, half a unit away
)
# Edges and columns are taken at multiples of these, so that neighbouring problems share a basis.
EDGE_GRID, COLUMN_GRID = 1 / 16, 1 / 2
WIDENING = 0.55  # the poles recede at this slope, like the singularities of a sum of exponentials
FARTHEST_POLE = 0.8  # over g: the basis has the period 2ig, so poles past g come back
REACH = 1.2  # of the poles beyond the last mark, over g: tails decay like e^(−2πx/g)
SEA_REACH = 0.45  # the same in an endless sea, over the density and the period of its slowest tail
OVERSAMPLING = 1.7  # points for each pole, so that nothing hides between the points
# In the sea the drive is a pure phase at Im x = ½, and dies at the first height. Beyond the depth
# DEEP it dies on the whole contour, which rises to the second to pass the zeros of bound states.
DIP, DEEP_HEIGHT, DEEP = 0.3, 0.44, 2.0
# A function vanishes at a point if its quotient has no residue on a circle of so many points and
# this radius. Its derivatives are taken times powers of the range over which t_q varies.
CIRCLE_POINTS, CIRCLE, ZERO_RANGE = 16, 0.03, 0.15

# Newton's method

# The damping follows the residual between these. The first is the root of the rounding error.
LEAST_DAMPING, MOST_DAMPING = 1e-7, 1e-3
MOST_FACTORISATIONS = STEPS_PER_FACTORISATION = 4
CONTRACTION = 0.35  # a factorisation serves while each step, or residual, shrinks by this
INVERSE_ITERATIONS = 3  # each gains several digits

# Continuation

FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.2, 6.0, 5e-3  # in ln N, or in πθ
MOST_GROWTH = 2.5  # of a step over the last
LARGEST_CORRECTION = 1.2  # distinct states mostly lie further apart
REFIT_CORRECTION = 0.5  # the same, on a basis that is not rough
TURN = 3  # the correction that one turn of a hole counts as, so that 0.4 of one is the largest
REGULAR = 0.06  # over g: a regular Jacobian has no singular value below this
SAME_STATE = 5  # over the residual: solutions closer than this are one
HOLE_WEIGHT = 0.05  # in that distance: a hole one weight deeper then lies 0.3 away
RAMP = 0.85  # over the edge: from here on the features of t_q move with it, and further in less
# Points start from the nearest node of a grid in μ/λ and θ, which is one first step away.
# Each column's spacing is the last one's times the second, so that no two meet on a node.
GRID = 1 / 8, 0.961
DETOUR = 0.15  # into complex θ, round a point where two levels merge


class Box(NamedTuple):
    beyond: float  # the edge
    height: float


# A zero of t_q becomes a hole inside the first, and stops being one outside the second. The margin
# between them keeps it from going to and fro.
HOLE_ENTERS, HOLE_LEAVES = Box(0.25, 0.15), Box(0.6, 0.25)
DYING_DRIVE = 0.1  # |d_q| beside a hole that counts as bound. Above this its log converges well
SAME_HOLE = 1e-3  # the holes of the highest states lie ten times as far apart
# Two zeros can meet only up to this depth. Such a pair stops being holes within the first distance,
# and cannot become holes within the second. A step that ends within the third has gone too far.
COLLISION_DEPTH, PAIR_LEAVES, PAIR_ENTERS, COLLIDED = 0.25, 0.35, 0.45, 0.05

# Energies

DRY_DEPTH = 1.15  # this far inside the edge, the drive is below rounding
CLEARANCE, CAUCHY_POINTS = 0.5, 20  # from any singularity, which makes the rule good to rounding
SAME_TOWER = 1e-5  # in R, at a column. The first fine basis has it a hundred times as well

# Plateaus

FREE_DISTANCE = 0.8  # over g, beyond the edge: a column there shifts a level by under 0.01
FREE_FOR_GOOD = 7  # the same, for under 1e-18
BOUND_WITHIN = 0.35  # of a pole. Further off, a bound state lies above the band's middle
# A column this close to a pole may bind a hole. It counts as a free spin until it is so deep in the
# sea that the bound state would lie above every wanted level.
BINDING_RANGE, BINDING_DEPTH = 0.75, 1.4

# Seeds and towers

SEED_V = -0.3  # u = 0.2λ
SEED_TOLERANCE = 1e-12  # of the exact solve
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

ROUGH_ERROR = 2e-2  # of a scaled energy before it is refined
# A level not in hand may have fallen from its limit this many times as far as any in hand, and
# besides by this share of the largest rise, up to the third figure. All go like the root of a gap.
FALL_MARGIN, RISE_MARGIN, LARGEST_RISE = 1.5, 0.25, 0.5
FAIR_SAMPLE = 4  # states of a tower. One with fewer in hand may fall otherwise than they show:
# by this much for each column whose field is at full strength (0.54 has been seen), and as if each
# column were so many faces, up to the third figure.
FIELD_FALL, FACES_OF_A_COLUMN, LARGEST_FALL = 0.6, 2.0, 0.7

# Bulk flows

EDGES_APART = 0.9  # over g: edges at ± this shift a level by 1e-5
LENGTH_CELL = 0.4  # in ln mR: on a device, lengths this close share a basis
BOUND_ZERO = 0.05  # at a bound zero t_p is below this share of its usual size, and else near 1
MOST_GLUED = 1500  # states. Following so many takes minutes on the smallest graphs
HEAVY = 1e4  # an mR at which the momenta of the kinks are within 0.02 of their limits

# The answer

MOST_MU = 0.9  # |μ − pλ|/λ. At 1 the sea dries up
NEAR_POLE = 1e-9  # a bound state of less energy stays among the low levels up to 10^12 faces
OFFSET_ROUNDING = 2e-15  # of the energy of a bound state, which is a difference of logarithms
REAL_WITHIN = 1e-9  # the phase of an eigenvalue that counts as real
PAST_ALL_SEEDS = 64  # faces
# For the choice of a solver, fitted to the cases of experiments/slow_corners.py.
SECONDS_PER_STATE, STATES_BESIDES, BYTES = 4e-3, 6, 5e8
CROWDED_SIZE, CROWDING = 12, 5  # so near the seeds, a proof takes many more states, or fails
