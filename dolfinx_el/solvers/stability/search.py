"""The search for the k best eigenvalues of a pencil: the rightmost, or those nearest a number.

It ends when k have converged, and Arnoldi's polynomials have ruled out any better one. They are
tested on the edge of the region of better λ, and at their own roots within it, since an analytic
function is least at one or the other. A conjugate pair counts once, with Im λ > 0.
"""

from contextlib import ExitStack
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from dolfinx_el.arrays import FloatArray
from dolfinx_el.parallel import total
from dolfinx_el.solvers.stability.arnoldi import Arnoldi, Ritz
from dolfinx_el.solvers.stability.pencil import Pencil, ShiftInvert

_RISK = 1e-4  # a mode is overlooked only if the start holds less than this of an average share
_FIRST_STEPS = 15
_GROWTH = 0.25  # of the Krylov space from one test to the next, each of which is a dense solve
_MOST_VECTORS = 1000  # in one Krylov space
_MOST_SPACES = 20  # beside one for each wanted eigenvalue
# These three affect only the cost. They are fitted to the flows of benchmarks/stability.py.
_REACH = 3  # the ratio of |λ| to σ beyond which another σ serves sooner than more vectors
_BEFORE_RAISING = 30  # vectors, before σ is raised for the first time
_BEFORE_LOWERING = 150  # and before it is lowered
_MARGIN = 10  # over the estimate of the largest |λ|
_SAME = 1e-5  # of |σ − λ|: a point that is nearer to an eigenvalue is that eigenvalue
_REAL = 1e-8  # of |σ − λ|: a smaller imaginary part is round-off
_SAMPLES = 400  # on the region's edge, beside those that lie opposite the Ritz values


class Pair(NamedTuple):
    """An eigenvalue, and its vector of unit norm in M's inner product."""

    value: complex
    vector: np.ndarray


class Target(Protocol):
    """Which eigenvalues are the best.

    Attributes:
        shift: The first σ.
    """

    shift: complex

    def score(self, values: np.ndarray) -> FloatArray:
        """Return a number for each λ, which is greater for a better one."""

    def edge(self, score: float, values: np.ndarray) -> np.ndarray:
        """Return points that have a score: all along that curve, and opposite some values."""

    def next_shift(self, shift: complex, doubts: np.ndarray, steps: float) -> complex:
        """Return the σ with which to go on, given the points that are still in doubt."""


class Rightmost:
    """The eigenvalues with the largest real parts, at any frequency that the mesh can carry."""

    def __init__(self, pencil: Pencil) -> None:
        # A cell's rate, over the cells across the domain, is about that of the flow as a whole.
        self.shift: complex = _REACH * pencil.typical_rate() / np.sqrt(pencil.size)
        self._radius = _MARGIN * pencil.largest_rate()

    def score(self, values: np.ndarray) -> FloatArray:
        """Return the growth rates."""
        return values.real

    def edge(self, score: float, values: np.ndarray) -> np.ndarray:
        """Return points on a vertical line, and on an arc that closes it beyond the spectrum."""
        heights = np.geomspace(_SAME * abs(self.shift), self._radius, _SAMPLES)
        opposite = values.imag[(values.imag >= 0) & (values.imag < self._radius)]
        arc = self._radius * np.exp(1j * np.linspace(0, np.pi / 2, 10))
        return score + np.concatenate([1j * heights, 1j * opposite, arc])

    def next_shift(self, shift: complex, doubts: np.ndarray, steps: float) -> complex:
        """Return a σ nearer to the doubts, if none of them is within this one's reach."""
        sizes = np.abs(doubts)
        if steps >= _BEFORE_RAISING and sizes.min() > _REACH * abs(shift):
            return _REACH * sizes.min()
        within = sizes[sizes <= _REACH * abs(shift)].max(initial=0)
        if steps >= _BEFORE_LOWERING and within < abs(shift) / _REACH**2:
            return max(_REACH * within, _SAME * abs(shift))
        return shift


class Nearest:
    """The eigenvalues nearest to a number."""

    def __init__(self, pencil: Pencil, centre: complex) -> None:
        self._centre = complex(centre.real, abs(centre.imag))
        # The centre itself may be an eigenvalue.
        self.shift = self._centre + _SAME * (abs(centre) or pencil.typical_rate() / pencil.size)

    def score(self, values: np.ndarray) -> FloatArray:
        """Return minus the distances."""
        return -np.abs(values - self._centre)

    def edge(self, score: float, values: np.ndarray) -> np.ndarray:
        """Return points on a circle."""
        angles = np.append(np.linspace(0, 2 * np.pi, _SAMPLES), np.angle(values - self._centre))
        return self._centre - score * np.exp(1j * angles)

    def next_shift(self, shift: complex, doubts: np.ndarray, steps: float) -> complex:
        """Return the same σ, which is the best."""
        return shift


class Search:
    """One search, in as many Krylov spaces as it needs.

    A new space begins for a new σ. One also begins after each find, since a space holds only one
    vector of a multiple eigenvalue.

    Args:
        pencil: J and M.
        target: Which eigenvalues are the best.
        k: How many are wanted.
        transposed: Whether to take Jᵀ for J.
    """

    def __init__(self, pencil: Pencil, target: Target, k: int, transposed: bool = False) -> None:
        self._pencil = pencil
        self._target = target
        self._k = k
        self._transposed = transposed
        self._threshold = np.log(np.sqrt(pencil.size) / _RISK)  # of log |p|
        self._probe = np.random.default_rng([1, pencil.comm.rank]).normal(size=len(pencil.fields))
        self._shifts = 0  # that have been used
        self._best: list[Pair] = []
        self._evidence: list[Ritz] = []
        self._known = np.zeros(0, dtype=complex)  # all eigenvalues that have ever converged
        self._radii = np.zeros(0)  # within which a point is taken for each of them

    def run(self) -> list[Pair]:
        """Return the k best eigenpairs, with the best first.

        Raises:
            ValueError: If there are fewer.
            RuntimeError: If a better one cannot be ruled out.
        """
        shift: complex | None = self._target.shift
        with ExitStack() as factors:
            operator, weights = None, None
            for _ in range(self._k + _MOST_SPACES):
                if shift is None:
                    return self._best
                if operator is None or shift != operator.shift:
                    factors.close()
                    operator = ShiftInvert(self._pencil, shift, self._transposed)
                    factors.callback(operator.destroy)
                    self._shifts += 1
                if weights is None:
                    weights = _balanced_weights(operator)
                shift = self._explore(operator, weights)
        raise _unsettled(f"{self._k + _MOST_SPACES} Krylov spaces")

    def _explore(self, operator: ShiftInvert, weights: FloatArray) -> complex | None:
        """Build one Krylov space, and return the σ of the next, or None if none is needed."""
        locked = np.array([pair.value for pair in self._best], dtype=complex)
        arnoldi = Arnoldi(operator, weights, self._locked_vectors(operator))
        shift = operator.shift
        try:
            while shift == operator.shift:
                if arnoldi.steps >= _MOST_VECTORS:
                    raise _unsettled(f"{arnoldi.steps} vectors")
                ritz = arnoldi.extend(max(_FIRST_STEPS, int(_GROWTH * arnoldi.steps)))
                new = self._note(ritz)
                values = np.append(locked, ritz.values[new])
                best = np.argsort(-self._target.score(values), kind="stable")[: self._k]
                doubts = self._doubts(values[best], best < len(locked), ritz)
                if arnoldi.is_exhausted or not len(doubts):
                    break
                # Each σ is kept for longer than the last, so that it cannot swing to and fro.
                shift = self._target.next_shift(shift, doubts, arnoldi.steps / self._shifts)
            self._best = [
                self._best[i]
                if i < len(locked)
                else self._pair(arnoldi, ritz, new[i - len(locked)])
                for i in best
            ]
        finally:
            arnoldi.destroy()
        is_new = best >= len(locked)
        if len(best) < self._k and arnoldi.is_exhausted and not is_new.any():
            raise ValueError(
                f"This problem has only {len(best)} eigenvalues, if a conjugate pair counts once, "
                f"and k is {self._k}. For more, refine the mesh."
            )
        may_be_multiple = is_new[: self._k - 1].any()
        return shift if may_be_multiple or shift != operator.shift else None

    def _note(self, ritz: Ritz) -> np.ndarray:
        """Keep some Ritz values as evidence, and return the indices of the converged ones."""
        self._evidence.append(ritz._replace(vectors=np.zeros(0)))
        new = np.flatnonzero(ritz.has_converged & _is_upper(ritz))
        self._known = np.append(self._known, ritz.values[new])
        self._radii = np.append(self._radii, _SAME / np.abs(ritz.thetas[new]))
        return new

    def _doubts(self, best: np.ndarray, is_locked: np.ndarray, ritz: Ritz) -> np.ndarray:
        """Return the points at which an eigenvalue may yet lie that belongs among the best."""
        target = self._target
        if len(best) < self._k:
            pending = ritz.values[~ritz.has_converged & _is_upper(ritz)]
            return pending[np.argsort(-target.score(pending))[: self._k]]
        least = target.score(best)[-1]
        roots = np.concatenate([earlier.values[_is_upper(earlier)] for earlier in self._evidence])
        edge = target.edge(least, np.append(ritz.values, self._known))
        points = np.append(edge[edge.imag >= 0], roots[target.score(roots) > least])
        points = points[(np.abs(points[:, None] - self._known) > self._radii).all(axis=1)]
        for earlier in reversed(self._evidence):
            points = points[earlier.log_polynomial(points) < self._threshold]

        # Only this space can rule out a second copy of a locked eigenvalue, or else find it.
        twins = best[:-1][is_locked[:-1]]
        found = ritz.thetas[ritz.has_converged]
        is_found = (np.abs((ritz.shift - twins[:, None]) * found - 1) < _SAME).any(axis=1)
        twins = twins[~is_found & (ritz.log_polynomial(twins) < self._threshold)]
        return np.append(points, twins)

    def _locked_vectors(self, operator: ShiftInvert) -> list[np.ndarray]:
        if operator.is_complex:
            return [x for _, x in self._best]
        return [x.real for _, x in self._best] + [x.imag for value, x in self._best if value.imag]

    def _pair(self, arnoldi: Arnoldi, ritz: Ritz, index: int) -> Pair:
        """Return a Ritz pair, with a phase that is the same in every run."""
        pencil = self._pencil
        value = complex(ritz.values[index])
        x = arnoldi.eigenvector(ritz, index)
        x /= total(pencil.comm, self._probe @ x)
        if abs(value.imag * ritz.thetas[index]) <= _REAL:
            # Round-off may have split a double eigenvalue into a pair, whose sums then differ.
            x = x.real + x.imag + 0j
            value = complex(value.real)
        return Pair(value, x / np.sqrt(total(pencil.comm, np.vdot(x, pencil.mass(x)).real)))


def adjoint_pairs(pencil: Pencil, target: Target, pairs: list[Pair]) -> list[Pair]:
    """Return for each pair (λ, x) the z with (Jᵀ + λ̄ M) z = 0, so that zᵢᴴ M xⱼ = δᵢⱼ."""
    others = Search(pencil, target, len(pairs), transposed=True).run()
    values, of_others = (np.array([pair.value for pair in some]) for some in (pairs, others))
    gaps = np.abs(values[:, None] - of_others).min(axis=1)
    if np.any(gaps > _SAME * np.abs(target.shift - values) + _REAL * np.abs(values)):
        raise RuntimeError(
            f"The adjoint eigenvalues {of_others} differ from the direct ones {values}. They are "
            "tied with others, or too sensitive to round-off. Choose another k, or give `near`."
        )
    left = np.array([pair.vector for pair in others])
    products = total(pencil.comm, left @ np.transpose([pencil.mass(x) for _, x in pairs]))
    left = np.linalg.solve(products, left).conj()
    return [Pair(pair.value, z) for pair, z in zip(pairs, left, strict=True)]


def _is_upper(ritz: Ritz) -> np.ndarray:
    """Return which Ritz values are real or have a positive frequency."""
    return ritz.values.imag * np.abs(ritz.thetas) >= -_REAL


def _balanced_weights(operator: ShiftInvert) -> FloatArray:
    """Return factors of the fields' norms under which none dwarfs another, whatever their units."""
    pencil = operator.pencil
    count = len(operator.pencil.equations.fields)
    gains = np.eye(count)
    for j in range(count) if count > 1 else ():
        smooth = operator(pencil.noise() * (pencil.fields == j)).real * (pencil.fields == j)
        if size := pencil.norms(smooth)[j]:
            response = operator(smooth)
            gains[:, j] = np.hypot(pencil.norms(response.real), pencil.norms(response.imag)) / size
    _, (scales, _) = scipy.linalg.matrix_balance(gains, permute=False, separate=True)
    return 1 / scales


def _unsettled(effort: str) -> RuntimeError:
    return RuntimeError(
        f"The eigenvalues are not settled after {effort}, so nothing can be said of the flow's "
        "stability. Ask for fewer, or give `near` to look at one part of the spectrum."
    )
