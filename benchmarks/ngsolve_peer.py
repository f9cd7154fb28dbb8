"""NGSolve's lowest-order H(div) HDG method, on the flow of `peers`."""

import time

import ngsolve as ng
from netgen.meshing import Mesh
from peers import PENALTY, exact_flow


def convert(mesh):
    """Return a serial DOLFINx mesh of the unit square as an NGSolve one."""
    points, cells = mesh.geometry.x, mesh.geometry.dofmaps[0].copy()
    a, b = (points[cells[:, 1:]] - points[cells[:, :1]]).transpose(1, 2, 0)
    clockwise = a[0] * b[1] < a[1] * b[0]
    cells[clockwise] = cells[clockwise, ::-1]
    ends = cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    on_boundary = (abs(points[ends, :2].mean(axis=1) - 0.5) > 0.5 - 1e-12).any(axis=1)
    result = Mesh(dim=2)
    result.AddPoints(points.copy())
    result.AddElements(dim=2, index=result.AddRegion("fluid", dim=2), data=cells, base=0)
    result.AddElements(
        dim=1, index=result.AddRegion("wall", dim=1), data=ends[on_boundary].copy(), base=0
    )
    return ng.Mesh(result)


class HybridHdiv:
    """BDM1 with projected tangential jumps, by sparse Cholesky and iterated penalty."""

    def __init__(self, mesh):
        ng.SetNumThreads(1)
        self.mesh, self.nu = mesh, ng.Parameter(1.0)
        facets = ng.TangentialFacetFESpace(mesh, order=0, dirichlet="wall")
        self.space = ng.HDiv(mesh, order=1, dirichlet="wall") * facets
        self.solution, self.p = ng.GridFunction(self.space), ng.GridFunction(ng.L2(mesh, order=0))
        self.exact_u, viscous, self.exact_p, gradient = map(ng.CF, exact_flow(ng.x, ng.y))
        self.f = (viscous + gradient / self.nu).Compile()
        self.inverse, self.factorisation_time = None, 0.0

    def assemble(self):
        """Assemble the matrices, and return the number of unknowns."""
        (u, u_facet), (v, v_facet) = self.space.TnT()
        n, h = ng.specialcf.normal(2), ng.specialcf.mesh_size
        t = ng.CF((-n[1], n[0]))
        slip_u, slip_v = (u - u_facet) * t, (v - v_facet) * t
        inside = ng.InnerProduct(ng.Grad(u), ng.Grad(v)) + PENALTY * ng.div(u) * ng.div(v)
        around = (
            10 / h * slip_u * slip_v - ng.Grad(u) * n * t * slip_v - ng.Grad(v) * n * t * slip_u
        )
        self.a = ng.BilinearForm(self.space, symmetric=True)
        # The midpoint rule is exact in the cells, and projects the jumps onto constants.
        rules = {shape: ng.IntegrationRule(shape, 1) for shape in (ng.TRIG, ng.SEGM)}
        start = time.perf_counter()
        around = around.Compile(realcompile=True, wait=True)
        self.compile_time = time.perf_counter() - start  # not counted, as FFCx's is not
        self.a += inside.Compile() * ng.dx(intrules=rules)
        self.a += around * ng.dx(element_boundary=True, intrules=rules)
        self.a.Assemble()
        self.b = ng.BilinearForm(ng.div(u) * self.p.space.TestFunction() * ng.dx).Assemble().mat
        self.load = ng.LinearForm(self.f * v * ng.dx(bonus_intorder=4))
        return self.space.ndof

    def solve(self, nu):
        """Find the velocity and the pressure."""
        if self.inverse is None:
            start = time.perf_counter()
            self.inverse = self.a.mat.Inverse(self.space.FreeDofs(), inverse="sparsecholesky")
            self.factorisation_time = time.perf_counter() - start
        self.nu.Set(nu)
        self.load.Assemble()
        self.p.vec[:], per_area = 0, self.p.space.InvM()
        for _ in range(3):
            self.solution.vec.data = (
                self.inverse * (self.load.vec + self.b.T * self.p.vec).Evaluate()
            )
            self.p.vec.data -= PENALTY * per_area * (self.b * self.solution.vec).Evaluate()

    def errors(self):
        """Return the L² norms of the velocity's error, the pressure's, and the divergence."""
        u = self.solution.components[0]
        gaps = u - self.exact_u, self.nu * self.p - self.exact_p, ng.div(u)
        return [ng.Integrate(ng.InnerProduct(gap, gap), self.mesh, order=6) ** 0.5 for gap in gaps]
