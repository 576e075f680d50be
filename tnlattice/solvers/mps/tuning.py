"""Every tuned number of the solver, with its reason."""

DEFAULT_ACCURACY, MOST_LEVELS = 1e-6, 100

# The guide is the row at this sin gu or more. Flatter rows, and the Hamiltonian, converge slowly.
LEAST_ANISOTROPY = 0.7

# Truncation. A sweep that discards the weight w raises a scaled energy by about wN/2π.
FIRST_ERROR = 3e-2  # enough to see which levels lead
LOOSEST_CUTOFF, TIGHTEST_CUTOFF = 1e-6, 1e-17  # a looser one drops sectors; the other is rounding
FREE_BOND = 40  # so many states cost less than the interpreter does, and are always kept
OUTWARD_LOOSENESS = 100  # of blocks that the way back replaces. Ten times more shows in the levels
GROWTH_CUTOFF = 1e-5  # a tighter one only keeps the heat that each new pair of faces brings
LEAST_TIGHTENING, MOST_TIGHTENING = 8, 1000  # one sweep still converges after the second
LAST_TIGHTENING = 200  # a longer aim often misses. If two are needed, the first is the cheap one
AIM = 0.5  # the share of the accuracy at which a new cutoff aims
NEAR_MISS = 3  # times that
# A sweep that discarded this many times more had at least twice the error.
CLEARLY_WORSE = 4
SETTLED_WITHIN = 5  # times the error of the truncation
MOST_SWEEPS = 24

# Spare levels

FEWEST_SPARES = 3
MOST_SPARES = 6  # times the first number of levels in hand
STALLED_BEYOND = 10  # times what the last step gained: a level so far off will not get there
CLEAR_GAP = 0.25  # across this, a sweep damps the error that a higher level causes a hundredfold
SPARES_SETTLED = 1e-2  # one that has a close neighbour above it drifts by less in a sweep
FIRST_STATES = 4  # for each level, on the chain that grows
FIRST_SWEEPS = 3  # of that chain

NOISE = 2e-15  # of a discarded weight, and of an energy, for each face
FIRST_BOND, LIKELY_BOND = 8, 40  # for each level and height: for the memory that an offer names
CHECKPOINTS = 24  # edges apart. That costs a twentieth of the time, and saves half the memory
MEMORY_SHARE = 0.85  # the rest is for the allocator
CUTOFF_POWER = 6  # the cutoff falls at least like this power of the bond
THREADED_BOND = 300  # below this a second thread loses more than it gains
PATIENCE = 10  # seconds that the exact levels may take at any size
SECONDS_PER_FACE = 0.1
