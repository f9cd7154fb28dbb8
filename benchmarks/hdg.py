"""NGSolve's H(div) HDG method of any order, on one thread, with each cell's unknowns condensed.

The method is that of C. Lehrenfeld and J. Schöberl, Comput. Methods Appl. Mech. Engrg. 307 (2016).
The higher-order functions are divergence-free, and a penalty holds each cell's net flux, so no
pressure is computed and the Stokes matrix has a Cholesky factorisation.
"""

from dataclasses import dataclass

import cases
import ngsolve as ng
import numpy as np
from iterations import DIFFERENCES, PREDICTIONS, lagged_newton
from netgen.meshing import Mesh
from ngsolve import Grad, InnerProduct, div, dx

PENALTY = 1e5  # on the divergence: it trades round-off against iterations, or against div u
AROUND = dx(element_boundary=True)
NORMAL = ng.specialcf.normal(2)
TANGENT = ng.CF((-NORMAL[1], NORMAL[0]))

ng.SetNumThreads(1)


@dataclass(frozen=True)
class Hdg:
    """BDMₖ with tangential unknowns on the edges."""

    degree: int
    takes_curved_cells = is_explicit = True

    def __str__(self):
        return f"NGSolve HDG {self.degree}"

    def convert(self, mesh):
        """Return a serial DOLFINx mesh as NGSolve's, with the same quadratic cells if curved."""
        nodes = mesh.geometry.dofmaps[0]
        used, cells = np.unique(nodes[:, :3], return_inverse=True)
        points, cells = mesh.geometry.x[used], cells.reshape(-1, 3).astype(np.int32)
        is_clockwise = np.linalg.det(points[cells[:, 1:], :2] - points[cells[:, :1], :2]) < 0
        cells[is_clockwise] = cells[is_clockwise, ::-1]
        ends = cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        _, first, counts = np.unique(np.sort(ends), axis=0, return_index=True, return_counts=True)
        ends = ends[first[counts == 1]]
        middles = points[ends].mean(axis=1).T
        parts = {"cylinder": cases.on_cylinder(middles), "outlet": cases.on_outlet(middles)}
        parts["given"] = ~(parts["cylinder"] | parts["outlet"])

        result = Mesh(dim=2)
        result.AddPoints(points)
        result.AddElements(dim=2, index=result.AddRegion("fluid", dim=2), data=cells, base=0)
        for name, chosen in parts.items():
            if chosen.any():
                result.AddElements(1, result.AddRegion(name, dim=1), ends[chosen].copy(), base=0)
        if nodes.shape[1] == 6:
            result.SecondOrder()
            x = result.Coordinates()
            is_chord = abs(x[:, 0] + 1j * x[:, 1] - cases.CENTRE) < cases.RADIUS
            x[is_chord] = np.transpose(cases.onto_cylinder(x[is_chord].T))
        return ng.Mesh(result)

    def error(self, u, exact):
        """Return the L² error of a velocity."""
        gap = u - ng.CF(exact(ng.x, ng.y, ng))
        return ng.Integrate(gap * gap, u.space.mesh, order=14) ** 0.5

    def evaluate(self, u, points):
        """Return a velocity at points, shape (points, 2)."""
        return u(u.space.mesh(*points.T))

    def constant(self, u, value):
        """Return a number for use in an exact velocity."""
        return float(value)

    def stokes(self, mesh, nu):
        """Return the velocity of the vortex, by the iterated penalty method."""
        X = self._space(mesh, projected=True)
        (u, _), (v, _), Q = *X.TnT(), ng.L2(mesh, order=0)
        _, viscous, gradient = map(ng.CF, cases.vortex(ng.x, ng.y))
        force = (viscous + gradient / nu).Compile()
        load = ng.LinearForm(force * v * dx(bonus_intorder=5 - self.degree)).Assemble().vec
        B = ng.BilinearForm(div(u) * Q.TestFunction() * dx).Assemble().mat
        solve, solution = inverse(X, self._viscous(X, 1.0)), ng.GridFunction(X)
        penalty = PENALTY * B.T @ Q.InvM() @ B
        for _ in range(2 if nu == 1 else 3):
            solution.vec.data = solve * load
            load.data -= penalty * solution.vec
        return solution.components[0]

    def steady(self, mesh, flow):
        """Return the force on the cylinder in a steady flow, with hybrid upwinding."""
        X = self._space(mesh, projected=False)
        trial, (v, v_edge), state = X.TrialFunction(), X.TestFunction(), self._profile(X, flow)
        state.vec.data *= flow.amplitude(0)
        viscous, w = self._viscous(X, flow.nu), state.components[0]

        def convection(wind, u, u_edge):
            is_out, slip = ng.IfPos(w * NORMAL, 1, 0), tangential(u_edge - u)
            around = wind * NORMAL * ((u + (1 - is_out) * slip) * v + is_out * slip * v_edge)
            return (-(Grad(v) * wind) * u).Compile() * dx + around.Compile() * AROUND

        jacobian = viscous + convection(w, *trial) + convection(trial[0], *state.components)
        operator = ng.BilinearForm(viscous + convection(w, *trial), nonassemble=True)
        r, correction = state.vec.CreateVector(), state.vec.CreateVector()

        def residual():
            operator.Apply(state.vec, r)
            return r

        def factorise():
            solve = inverse(X, jacobian, symmetric=False)

            def correct(r):
                correction.data = solve * r
                return correction.FV().NumPy()

            return correct

        lagged_newton(state.vec.FV().NumPy(), residual, factorise)
        return -self._on_cylinder(X) @ residual().FV().NumPy()

    def steps(self, mesh, flow, dt, until):
        """Step by BDF2 with explicit upwind convection, and yield as `Ours.steps` does.

        So the matrix never changes. The convection is applied in a discontinuous space, and in
        the cells by a matrix-free operator. To compile it to C++ gains nothing more.
        """
        X = self._space(mesh, projected=True)
        (u, _), (v, _), state = *X.TnT(), self._profile(X, flow)
        profile, given = state.vec.FV().NumPy().copy(), ~np.array(list(X.FreeDofs()))
        mass = ng.BilinearForm(u * v * dx).Assemble().mat.DeleteZeroElements(0)
        shift, *weights = np.divide(DIFFERENCES[1], dt)
        form = self._viscous(X, flow.nu) + shift * u * v * dx
        solve, operator = inverse(X, form), ng.BilinearForm(form, nonassemble=True).mat

        broken = ng.VectorL2(mesh, order=self.degree, piola=True)
        (a, b), amplitude = broken.TnT(), ng.Parameter(1.0)
        outside = a.Other(amplitude * ng.CF(flow.profile(ng.x, ng.y, ng)))
        around = a * NORMAL * ng.IfPos(a * NORMAL, a, outside) * b
        into = X.components[0].ConvertL2Operator(broken) @ X.Restriction(0)
        on_edges = ng.BilinearForm(around.Compile() * AROUND, nonassemble=True).mat
        in_cells = ng.BilinearForm(-(Grad(b) * a) * a * dx, nonlinear_matrix_free_bdb=True)
        convection = into.T @ (in_cells.Assemble().mat + on_edges) @ into

        def applied(matrix, values):
            argument.FV().NumPy()[:] = values
            result.data = matrix * argument
            return result.FV().NumPy().copy()

        argument, result = state.vec.CreateVector(), state.vec.CreateVector()
        lift = given * profile
        lift -= applied(solve, applied(operator, lift))
        tests = np.zeros((0, X.ndof)) if flow.is_exact else self._on_cylinder(X)
        reactions = np.reshape([applied(operator, test) for test in tests], tests.shape)
        past = [flow.is_exact * flow.amplitude(t) * profile for t in (0, -dt)]
        for n in range(1, round(until / dt) + 1):
            amplitude.Set(flow.amplitude(n * dt))
            rest = applied(convection, np.dot(PREDICTIONS[1], past))
            rest += applied(mass, np.dot(weights, past))
            past = [amplitude.Get() * lift - applied(solve, rest), past[0]]
            state.vec.FV().NumPy()[:] = past[0]
            force = -reactions @ past[0] - tests @ rest
            yield n * dt, state.components[0] if flow.is_exact else force

    def _space(self, mesh, projected):
        """Return the space. With projected jumps, the edges' highest degree is condensed too."""
        options = {"order": self.degree, "dirichlet": "given|cylinder"}
        edges = ng.TangentialFacetFESpace(mesh, highest_order_dc=projected, **options)
        return ng.HDiv(mesh, hodivfree=True, **options) * edges

    def _viscous(self, X, nu):
        (u, u_edge), (v, v_edge) = X.TnT()
        slip_u, slip_v = (u - u_edge) * TANGENT, (v - v_edge) * TANGENT
        shear_u, shear_v = (Grad(w) * NORMAL * TANGENT for w in (u, v))
        weight = 2 * (self.degree + 1) ** 2 / ng.specialcf.mesh_size
        inside = nu * InnerProduct(Grad(u), Grad(v)) + PENALTY * div(u) * div(v)
        around = weight * slip_u * slip_v - shear_u * slip_v - shear_v * slip_u
        return inside.Compile() * dx + (nu * around).Compile() * AROUND

    def _profile(self, X, flow):
        """Return a flow's profile: on the boundary, or everywhere if it is exact."""
        state, profile = ng.GridFunction(X), ng.CF(flow.profile(ng.x, ng.y, ng))
        velocity, on_edges = state.components
        on_edges.Set(profile, definedon=X.mesh.Boundaries("given"), bonus_intorder=4)
        if flow.is_exact:
            velocity.Set(profile, bonus_intorder=4)
        else:
            velocity.Set(profile, definedon=X.mesh.Boundaries("given"))
        return state

    def _on_cylinder(self, X):
        """Return the test functions that are the two unit vectors on the cylinder.

        They are projected from the cells' side, since the mesh's boundary segments stay straight.
        """
        (u, u_edge), (v, v_edge), cylinder = *X.TnT(), X.mesh.Boundaries("cylinder")
        vertices = {vertex for edge in cylinder.Elements() for vertex in edge.vertices}
        near = ng.BitArray(X.mesh.ne)
        near.Clear()
        for vertex in vertices:
            for cell in X.mesh[vertex].elements:
                near.Set(cell.nr)
        around = dx(element_boundary=True, definedonelements=near, bonus_intorder=2)
        trace_u, trace_v = (
            (w * NORMAL) * NORMAL + tangential(w_edge) for w, w_edge in [(u, u_edge), (v, v_edge)]
        )
        mass = ng.BilinearForm(trace_u * trace_v * around).Assemble().mat
        solve = mass.Inverse(X.GetDofs(cylinder), inverse="sparsecholesky")
        loads = (ng.LinearForm(trace_v[axis] * around).Assemble().vec for axis in (0, 1))
        tests = [(solve * load).Evaluate() for load in loads]
        return np.array([test.FV().NumPy() for test in tests])


def tangential(u):
    """Return a vector's part along the edge."""
    return u - (u * NORMAL) * NORMAL


def inverse(X, form, symmetric=True):
    """Return the inverse of a form's matrix on the free DOFs, by static condensation."""
    a = ng.BilinearForm(form, condense=True, symmetric=symmetric).Assemble()
    outer = a.mat.Inverse(X.FreeDofs(True), inverse="sparsecholesky" if symmetric else "umfpack")
    one = ng.IdentityMatrix(X.ndof)
    return (one + a.harmonic_extension) @ outer @ (one + a.harmonic_extension_trans) + a.inner_solve
