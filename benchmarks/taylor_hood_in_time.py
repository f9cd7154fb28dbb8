"""Taylor–Hood elements in time: coupled under BDF3 or ESDIRK4, or split with explicit convection.

Each scheme yields the time and the flow's reading after every step. As in this package, a coupled
step assembles no matrix: it corrects its guess with an old LU, under Anderson's acceleration.
"""

from itertools import count

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from iterations import DIFFERENCES, PREDICTIONS
from scipy import sparse
from taylor_hood_pair import PRESSURE_PIVOT, Pair, factoriser, for_both, matrix_of, to_petsc
from ufl import dot, grad

from dolfinx_el.solvers.assembly.compiler import quick_form
from dolfinx_el.solvers.timestepping import runge_kutta, step_control
from dolfinx_el.solvers.timestepping.state import interpolate

SOLVE_FRACTION = 0.1  # of the guess's error, and of a tolerance, that a solve may leave
LU_COST = 15  # in iterations


class System:
    """M x′ + L x + N(x) = 0, where x holds the velocity, the pressure and any temperature."""

    def __init__(self, mesh, degree, gamma, flow):
        self.flow = flow
        self.pair = pair = Pair(mesh, degree, flow.nu, gamma, is_closed=not flow.has_outlet)
        self.T = fem.Function(pair.S)
        term = dot(grad(pair.u) * pair.u, pair.v) * pair.fine_dx
        self._convection = quick_form(term)
        self._jacobians = [ufl.derivative(term, pair.u)]
        self.scalar_mass = matrix_of(quick_form(pair.s * pair.r * pair.dx))
        self.mass = pair.padded(for_both(self.scalar_mass))
        self.linear = pair.stokes
        self.fields = [slice(pair.velocities)]
        self.blocks = [slice(0, pair.size)]
        self.given = np.setdiff1d(np.arange(pair.size), pair.free)
        self.profile = pair.profile(flow)
        self.tests = -pair.on_cylinder
        if flow.kappa:
            self._add_temperature()

    def _add_temperature(self):
        pair, size = self.pair, self.pair.size
        self._transport = quick_form(dot(pair.u, grad(self.T)) * pair.r * pair.fine_dx)
        self._jacobians.append(dot(pair.u, grad(pair.s)) * pair.r * pair.fine_dx)
        buoyancy = sparse.kron(self.scalar_mass, [[0], [-1]], format="csr")
        buoyancy.resize(size, buoyancy.shape[1])
        blocks = [[pair.stokes, buoyancy], [None, self.flow.kappa * pair.laplacian]]
        self.linear = sparse.block_array(blocks, format="csr")
        self.mass = sparse.block_diag([self.mass, self.scalar_mass], format="csr")
        self.fields.append(slice(size, self.mass.shape[0]))
        self.blocks.append(self.fields[1])
        x = pair.S.tabulate_dof_coordinates()[:, 0]
        self.given = np.append(self.given, size + np.flatnonzero(np.isclose(abs(x - 0.5), 0.5)))
        self.profile = np.append(self.profile, 0.5 - x)
        self.tests = np.append(np.zeros(size), np.isclose(x, 0) / self.flow.kappa)[None]

    def start(self):
        """Return the initial values."""
        return self.flow.amplitude(0) * self.profile

    def impose(self, x, t):
        """Give x its boundary values, in place, and return it."""
        x[self.given] = self.flow.amplitude(t) * self.profile[self.given]
        return x

    def convection(self, x):
        """Return N(x)."""
        self._assign(x)
        result = np.zeros_like(x)
        fem.assemble_vector(result[self.fields[0]], self._convection)
        if self.flow.kappa:
            fem.assemble_vector(result[self.fields[1]], self._transport)
        return result

    def jacobians(self, x):
        """Return the matrix of N's derivative in each of the `blocks`."""
        self._assign(x)
        self._jacobians = [
            quick_form(form) if isinstance(form, ufl.Form) else form for form in self._jacobians
        ]
        matrices = list(map(matrix_of, self._jacobians))
        self.pair.padded(matrices[0])
        return matrices

    def norms(self, x):
        """Return each field's L² norm."""
        products = x * (self.mass @ x)
        return np.sqrt([abs(products[field].sum()) for field in self.fields])

    def reading(self, x, reactions):
        """Return the velocity, or else the reactions: a force, or a Nusselt number."""
        return self.pair.velocity(x) if self.flow.is_exact else reactions

    def _assign(self, x):
        self.pair.velocity(x)
        if self.flow.kappa:
            self.T.x.array[:] = x[self.fields[1]]


class Stages:
    """Solves σ M (x − base) + L x + N(x) = 0, and keeps each block's LU while it pays."""

    def __init__(self, system, pivoting):
        self.system = system
        self._shift = self._factorised = 0.0
        self._work = []  # the iterations of each step since the LU was made
        self._blocks = []
        tiny = np.zeros(len(system.profile))
        tiny[system.pair.velocities : system.pair.size] = 1e-300 if pivoting else PRESSURE_PIVOT
        for block, jacobian in zip(system.blocks, system.jacobians(system.profile), strict=True):
            linear = (system.linear + sparse.diags_array(tiny))[block, block]
            mass, jacobian.data[:] = system.mass[block, block], 1e-300  # which holds the pattern
            linear = to_petsc(linear + jacobian + 1e-200 * mass)
            mass = to_petsc(sparse.csr_array(mass.multiply(mass != 0)))
            matrix = linear.copy()
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            given = system.given[(block.start <= system.given) & (system.given < block.stop)]
            given = (given - block.start).astype(PETSc.IntType)
            self._blocks.append((linear, mass, matrix, given, factoriser(matrix, "lu", pivoting)))

    def start_step(self):
        """Give up the LU if the last step has cost more than the mean, with the LU's cost."""
        work = self._work
        if work and (work[-1] - 1) * len(work) > sum(work) + LU_COST:
            self._factorised = 0.0
        work.append(0)

    def solve(self, shift, base, guess, most):
        """Return the solution and its reactions, or raise RuntimeError."""
        if shift != self._shift:
            self._shift = shift
            self._operator = self.system.linear + shift * self.system.mass
            self._reactions = self.system.tests @ self._operator
        memory = shift * (self.system.mass @ base)
        if shift / 1.2 < self._factorised < shift * 1.2 and (
            found := self._iterate(memory, guess, most)
        ):
            return found
        self._factorise(guess)
        if found := self._iterate(memory, guess, most):
            return found
        raise RuntimeError("The step failed.")

    def _factorise(self, x):
        subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        pairs = zip(self._blocks, self.system.jacobians(x), strict=True)
        for (linear, mass, matrix, given, _), jacobian in pairs:
            linear.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.axpy(self._shift, mass, subset)
            matrix.axpy(1, to_petsc(jacobian), subset)
            matrix.zeroRowsColumns(given)
        self._factorised, self._work = self._shift, [0]

    def _iterate(self, memory, x, most):
        system, iterates, corrections, sizes = self.system, [], [], []
        for _ in range(20):
            self._work[-1] += 1
            residual = self._operator @ x + system.convection(x) - memory
            reactions = system.tests @ residual
            residual[system.given] = 0
            pairs = zip(self._blocks, system.blocks, strict=True)
            correction = np.concatenate([solve(residual[part]) for (*_, solve), part in pairs])
            iterates.append(x - correction)
            corrections.append(np.concatenate([correction[field] for field in system.fields]))
            sizes.append(system.norms(correction))
            if not np.isfinite(sizes[-1]).all():
                break
            if len(sizes) > 1:
                goals = np.minimum(SOLVE_FRACTION * np.max(sizes, axis=0), most) + 1e-14
                before, last = np.max(sizes[-2:] / goals, axis=1)
                if last < 1e-2 or last**2 <= before - last:  # the error that is left, at that rate
                    return iterates[-1], reactions - self._reactions @ correction
            gaps = np.diff(corrections, axis=0)
            shares = np.linalg.lstsq(gaps @ gaps.T, gaps @ corrections[-1])[0]
            x = iterates[-1] - shares @ np.diff(iterates, axis=0)
        return None


def bdf3(system, dt, pivoting):
    """Take fixed steps."""
    stages, past = Stages(system, pivoting), [system.start()]
    for n in count(1):
        shift, *weights = np.divide(DIFFERENCES[:n][-1], dt)
        guess = system.impose(np.dot(PREDICTIONS[len(past) - 1], past), n * dt)
        stages.start_step()
        base = -np.dot(weights, past[: len(weights)]) / shift
        x, reactions = stages.solve(shift, base, guess, np.inf)
        past = [x, *past[:3]]
        yield n * dt, system.reading(x, reactions)


def esdirk4(system, dt, tolerance, until, pivoting):
    """Take the steps of this package's scheme, and with a tolerance under its control too."""
    scheme, stages = runge_kutta.ESDIRK4, Stages(system, pivoting)
    t, x = 0.0, system.start()
    for _ in range(2):  # two tiny steps of backward Euler, for a first rate
        t += (tiny := 1e-4 * dt)
        stages.start_step()
        new, _ = stages.solve(1 / tiny, x, system.impose(x.copy(), t), np.inf)
        x, rate = new, (new - x) / tiny
    known, scales = {t: rate}, system.norms(x)
    while t < until:
        end, length = step_control.next_step(t, dt, until, evenly=True)
        shift, rates, trial = 1 / (scheme.tableau[-1, -1] * length), [known[t]], dict(known)
        stages.start_step()
        try:
            for row, time in zip(scheme.tableau[1:], scheme.times[1:], strict=True):
                base, at = x + length * row[: len(rates)] @ rates, end - (1 - time) * length
                nearest = sorted(trial, key=lambda s, at=at: abs(s - at))[:3]
                guess = base + interpolate(nearest, [trial[s] for s in nearest], at) / shift
                share = SOLVE_FRACTION * tolerance if tolerance else np.inf
                most = share * (np.maximum(scales, system.norms(guess)) + 1e-300)
                new, reactions = stages.solve(shift, base, system.impose(guess, at), most)
                rates.append(shift * (new - base))
                trial[at] = rates[-1]
        except RuntimeError:
            if not tolerance:
                raise
            dt = length / 4
            continue
        sizes = np.maximum(scales, system.norms(new))
        excess = 0.0
        if tolerance:
            errors = system.norms(length * scheme.error_weights @ rates)
            excess = np.max(errors / sizes) / tolerance
            dt = length * step_control.factor(excess, scheme.error_order, scheme.growth)
        if excess <= 1:
            t, x, scales = end, new, sizes
            known = {time: trial[time] for time in sorted(trial)[-3:]}
            yield t, system.reading(x, reactions)


def split(system, dt):
    """Take fixed steps of the incremental pressure correction, with BDF3 and explicit convection.

    See Guermond, Minev and Shen, Comput. Methods Appl. Mech. Engrg. 195 (2006). The corrected
    velocity is never formed, so that a step is one solve for each component and for the pressure.
    """
    pair, (u, *heat) = system.pair, system.fields
    p = slice(pair.velocities, pair.size)
    poisson = _solver(pair.pressure_laplacian(), pair.open_pressures)
    divergence, gradient = system.linear[p, u], system.linear[u, p]
    buoyancy = system.linear[u, heat[0]] if heat else None
    past, slopes, potentials = [system.start()], [], [np.zeros(p.stop - p.start)] * 3
    for n in count(1):
        shift, *weights = np.divide(DIFFERENCES[:n][-1], dt)
        if n <= len(DIFFERENCES):
            operator = system.linear + shift * system.mass
            reactions, lift = system.tests @ operator, operator @ system.impose(0 * past[0], dt)
            lift /= system.flow.amplitude(dt)
            component = shift * system.scalar_mass + system.flow.nu * pair.laplacian
            viscous = _solver(component, pair.given[::2] // 2)
            if heat:
                held = system.given[system.given >= pair.size] - pair.size
                diffusive = _solver(operator[heat[0], heat[0]], held)
        slopes = [system.convection(past[0]), *slopes[:2]]
        known = system.mass @ np.dot(weights, past) + np.dot(PREDICTIONS[len(past) - 1], slopes)
        x, load = system.impose(0 * known, n * dt), -known - system.flow.amplitude(n * dt) * lift
        load[u] -= gradient @ (past[0][p] - np.dot(weights, potentials[: len(weights)]))
        if heat:
            change = diffusive(load[heat[0]])
            x[heat[0]] += change
            load[u] -= buoyancy @ change
        for i in range(2):
            x[u][i::2] += viscous(load[u][i::2])
        potentials = [poisson(divergence @ x[u]), *potentials[:2]]
        x[p] = past[0][p] + shift * potentials[0]
        past = [x, *past[:2]]
        yield n * dt, system.reading(x, reactions @ x + system.tests @ known)


def _solver(matrix, given):
    """Return a function that solves with a definite matrix, for zeros where values are given."""
    matrix = to_petsc(matrix)
    matrix.zeroRowsColumns(given.astype(PETSc.IntType))
    solve = factoriser(matrix, "lu", pivoting=False)

    def solve_with_zeros(load):
        load[given] = 0
        return solve(load)

    return solve_with_zeros
