"""Other ways to the same ten levels. Each returns their values, best first."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import sparse_baseline
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

import tnlattice as tn

LEVELS, TOLERANCE = 10, 1e-10
Solver = Callable[[], np.ndarray]


def anyon_chain(heights: int, size: int) -> Solver:
    """ARPACK on the summed sparse Hamiltonian, whose construction is not timed."""
    # The face is a + b cos 2u + c sin 2u, so this quotient is its exact slope at u = 0.
    # The baseline's face is minus ours, so that slope is the Hamiltonian's term.
    above, below = (sparse_baseline.fused_face(heights, u) for u in (0.2, -0.2))
    terms, state = sparse_baseline.face_operators((above - below) / np.sin(0.4), size)
    chain = csr_array(sum(terms[1:]))[state][:, state]
    start = np.random.default_rng(0).normal(size=len(state))
    return lambda: np.sort(eigsh(chain, LEVELS, which="SA", ncv=40, tol=TOLERANCE, v0=start)[0])


def arpack(operator: tn.DoubleRow, basis: int | None, vectors: bool) -> Solver:
    wrapped = LinearOperator((operator.dim,) * 2, lambda x: np.asarray(operator @ x), dtype=float)
    start = np.random.default_rng(0).normal(size=operator.dim)

    def solve() -> np.ndarray:
        found = eigsh(
            wrapped, LEVELS, ncv=basis, tol=TOLERANCE, v0=start, return_eigenvectors=vectors
        )
        return np.sort(found[0] if vectors else found)[::-1]

    return solve


def lobpcg(operator: tn.DoubleRow) -> Solver:
    from jax.experimental.sparse.linalg import lobpcg_standard

    start = jax.random.normal(jax.random.key(0), (operator.dim, LEVELS))
    # Its tolerance is multiplied by 10 · dim · 2|λ| inside.
    tolerance = TOLERANCE / (20 * operator.dim)
    solve = jax.jit(lambda x: lobpcg_standard(lambda v: operator @ v, x, m=300, tol=tolerance)[0])
    compiled = solve.lower(start).compile()
    return lambda: np.asarray(compiled(start))


def matfree_lanczos(operator: tn.DoubleRow, steps: int = 55) -> Solver:
    """It has no convergence test, so it is told a number of steps that is known to be enough."""
    from matfree import decomp, eig

    partial = eig.eigh_partial(decomp.tridiag_sym(steps, reortho="full"))
    start = jax.random.normal(jax.random.key(0), (operator.dim,))
    solve = jax.jit(lambda x: jnp.sort(partial(lambda v: operator @ v, x)[0])[::-1][:LEVELS])
    compiled = solve.lower(start).compile()
    return lambda: np.asarray(compiled(start))


def tenpy_gaps(size: int, levels: int, bond: int) -> np.ndarray:
    """Scaled gaps of the golden chain between vacua, each state orthogonal to those before.

    A site is a height, up for 1 and down for 3. A penalty keeps two 1s apart.
    """
    from tenpy import MPS, Chain, CouplingModel, MPOModel, SpinHalfSite, TwoSiteDMRGEngine

    golden, sites, penalty = (1 + 5**0.5) / 2, size - 1, 2.0
    site = SpinHalfSite(conserve=None)
    site.add_op("one", np.diag([1.0, 0]))
    site.add_op("three", np.diag([0, 1.0]))
    site.add_op("fuse", np.array([[golden**-2, golden**-1.5], [golden**-1.5, 1 / golden]]))
    lattice = Chain(sites, site, bc="open", bc_MPS="finite")
    terms = CouplingModel(lattice)
    for names in (["one", "three", "one"], ["three", "fuse", "three"]):
        terms.add_multi_coupling(-1, [(x, [n], 0) for n, x in enumerate(names)])
    terms.add_coupling(penalty, 0, "one", 0, "one", [1])
    for end, inner in (0, 1), (sites - 1, sites - 2):
        terms.add_onsite_term(penalty, end, "one")
        terms.add_local_term(-1, [("three", (end, 0)), ("one", (inner, 0))])
    model, states, energies = MPOModel(lattice, terms.calc_H_MPO()), [], []
    options = {
        "trunc_params": {"chi_max": bond, "svd_min": 1e-7},
        "chi_list": {0: bond // 4, 2: bond // 2, 4: bond},
        "max_E_err": 1e-9,
        "max_S_err": 1e-3,
        "combine": True,
        "mixer": True,
        "mixer_params": {"amplitude": 1e-3, "decay": 10, "disable_after": 2},
        "max_sweeps": 8,
    }
    rng = np.random.default_rng(0)
    for _ in range(levels):
        ones = [n % 2 and n < sites - 1 and rng.random() < 0.5 for n in range(sites)]
        state = MPS.from_lat_product_state(lattice, [[0 if x else 1] for x in ones])
        energies.append(TwoSiteDMRGEngine(state, model, options, orthogonal_to=states[:]).run()[0])
        states.append(state)
    speed = 5 * np.sin(np.pi / 5) / golden
    return (np.sort(energies) - min(energies)) * size / (np.pi * speed)
