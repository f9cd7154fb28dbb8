"""A goal's derivative by way of the essential conditions: given velocities and flow rates."""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.parallel import largest
from dolfinx_el.problems.flow.momentum import Momentum
from dolfinx_el.problems.gradients.controls import Control, values_of
from dolfinx_el.problems.gradients.partials import Partials, Slopes
from dolfinx_el.snapshot import holds
from dolfinx_el.spaces.basis.boundary_data import boundary_parameters_transposed

# Where the data on both sides of a vertex is zero, it is the control's change that decides which
# side prevails. So the derivative is taken this far along that change, over the largest speed.
_NUDGE = 1e-13


def by_conditions(
    momentum: Momentum, z: fem.Function, reaction: FloatArray, control: Control, partials: Partials
) -> FloatArray:
    """Return that derivative by a control, given the adjoint velocity z and its `reaction`."""
    boundary = momentum.boundary
    fluxes = boundary.fluxes.inputs() if boundary.fluxes else []
    given = [bc.value for bc in boundary.velocities] + [bc.value for bc in boundary.flow_rates]
    has_velocity = holds(given, [control])
    result = np.zeros_like(values_of(control))
    if not (has_velocity or holds([flux.data for flux in fluxes], [control])):
        return result
    by_parameters, by_fluxes = momentum.subspace.by_conditions(reaction)
    for flux, by_flux in zip(fluxes, by_fluxes, strict=True):
        if holds(flux.data, [control]):
            assert flux.sides is not None
            result += partials.of_number(by_flux, flux.data, control, flux.sides)
    if has_velocity:
        result += _by_velocities(momentum, z, by_parameters, control, partials)
    return result


def _by_velocities(
    momentum: Momentum,
    z: fem.Function,
    by_parameters: FloatArray,
    control: Control,
    partials: Partials,
) -> FloatArray:
    """Return the part that comes from the `Velocity` and `FlowRate` conditions."""
    subspace, comm = momentum.subspace, momentum.subspace.comm
    velocities, slopes = _sample(momentum, control, partials)
    carried_in = np.zeros_like(velocities)
    if momentum.convection:
        inflow = momentum.convection.inflow
        carried_in = inflow.by_velocities(partials.of_form(momentum.form, inflow.inlet_data, z))

    result = np.zeros_like(values_of(control))
    speed = largest(comm, velocities) or 1.0
    components = partials.space_of(control).dofmap.bs
    for i in range(components):
        some = Slopes(slopes.values[..., i::components], slopes.dofs[:, i::components])
        change = some.values.sum(axis=-1)
        nudged = velocities + _NUDGE * speed * change / (largest(comm, change) or 1.0)
        by_samples = boundary_parameters_transposed(
            subspace.layout, subspace.ramps, by_parameters, nudged, subspace.divergence
        )
        result += partials.of_samples(by_samples - carried_in, some, control)
    return result


def _sample(momentum: Momentum, control: Control, partials: Partials) -> tuple[FloatArray, Slopes]:
    """Return the given velocity on all boundary sides, shape (2, sides, points), and its slopes."""
    boundary = momentum.boundary
    triangulation = boundary.triangulation
    velocities = np.zeros((2, len(triangulation.boundary), len(ref.EDGE_WEIGHTS)))
    dofs = partials.dofs_of(control, cell_of(triangulation.boundary))
    slopes = np.zeros((*velocities.shape, dofs.shape[1]))
    for bc, essential in boundary.velocities.items():
        selected = triangulation.select(essential.sides)
        sides = triangulation.boundary[selected]
        velocities[:, selected] = partials.sampler(triangulation, bc.value).on_sides(sides)
        if holds(bc.value, [control]):
            slopes[:, selected] = partials.on_sides(bc.value, control, sides).values
    for (rate, opening), value in zip(
        boundary.flow_rates.items(), boundary.given_flows, strict=False
    ):
        # A flow rate counts as a velocity that carries it evenly through the opening.
        selected = triangulation.select(opening)
        normals = triangulation.normals_along(opening)
        lengths = triangulation.lengths(opening)
        shares = lengths[:, None] / triangulation.comm.allreduce(lengths.sum())
        unit = shares * normals / np.square(normals).sum(axis=0)
        unit /= triangulation.depths_along(opening)
        velocities[:, selected] = value * unit
        if holds(rate.value, [control]):
            slopes[:, selected] = (
                unit[..., None] * partials.on_sides(rate.value, control, opening).values
            )
    return velocities, Slopes(slopes, dofs)
