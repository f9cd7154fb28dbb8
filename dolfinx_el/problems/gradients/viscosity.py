"""The derivative of the momentum residual's work by a viscosity that is sampled."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.gradients.controls import Control, values_of
from dolfinx_el.problems.gradients.partials import Partials
from dolfinx_el.snapshot import holds


def by_viscosity(
    momentum: Momentum, z: fem.Function, control: Control, partials: Partials
) -> FloatArray:
    """Return the derivative of the work on z by a control, by way of the fluid's viscosity."""
    fluid, nu = momentum.fluid, momentum.data.nu
    if not holds(nu, [control]):
        return np.zeros_like(values_of(control))
    if isinstance(fluid.profile, fem.Function):
        points = fluid.profile.function_space.element.interpolation_points
        slopes = partials.in_cells(nu, control, points)
        return partials.of_samples(by_viscosity_samples(momentum, z, partials), slopes, control)
    viscous = fluid.in_cells(viscosity=float(fluid.rho) / float(fluid.nu))(momentum.u.x.array)
    in_cells = momentum.subspace.comm.allreduce(viscous @ z.x.array)
    return in_cells + partials.of_form(momentum.form, fluid.nu, z)


def by_viscosity_samples(momentum: Momentum, z: fem.Function, partials: Partials) -> FloatArray:
    """Return that by a varying viscosity's samples, shape (owned cells, points).

    The equation holds their mean, their profile over that mean, and that profile's projection in
    the cells at openings.
    """
    fluid, subspace = momentum.fluid, momentum.subspace
    profile = fluid.profile
    mean = float(fluid.nu)
    assert isinstance(profile, fem.Function)
    viscous = fluid.rho * fluid.diffusion(momentum.u, ufl.TestFunction(z.function_space))
    dofs = profile.function_space.dofmap.list[: subspace.triangulation.size]
    by_samples = partials.of_form(viscous, profile, z)[dofs] / mean
    by_mean = float(partials.of_form(momentum.form, fluid.nu, z))
    if fluid.acts_on_openings:
        polynomial = fluid.profile_at_openings
        cells, projections = fluid.projections_at_openings()
        dofs = polynomial.function_space.dofmap.list[cells]
        by_dofs = partials.of_form(momentum.form, polynomial, z)[dofs] / mean
        by_samples[cells] += np.einsum("cpd,cd->cp", projections, by_dofs)
        by_mean -= subspace.comm.allreduce(np.sum(by_dofs * polynomial.x.array[dofs]))
    return by_samples + by_mean / subspace.comm.allreduce(by_samples.size)
