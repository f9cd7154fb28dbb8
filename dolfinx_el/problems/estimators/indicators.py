"""Error indicators of flows, plates and their modes: what each gives the residual estimate."""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray
from dolfinx_el.problems.estimators.polynomials import (
    Calculus,
    degree_of,
    legendre_field,
    with_degree,
)
from dolfinx_el.problems.estimators.residual_estimate import ResidualEstimate
from dolfinx_el.problems.flow.fluid import Fluid
from dolfinx_el.problems.flow.solution import SteadySolution
from dolfinx_el.problems.modes import Pairs
from dolfinx_el.spaces.indicators import create_indicators
from dolfinx_el.spaces.subspace import ConstrainedSubspace


def flow_indicators(flow: SteadySolution) -> fem.Function:
    """Return the indicators of a steady flow."""
    flow.require_unchanged()
    estimate = ResidualEstimate(flow.subspace)
    calculus = estimate.calculus
    velocity = estimate.calculus.field(flow.u)
    gradient = calculus.gradient(velocity)
    force = legendre_field(flow.forcing.load.density, flow.subspace.triangulation.size)
    # The load's density includes the tractions, and the estimate needs the two apart.
    calculus.add_side_loads(force, -flow.forcing.on_sides)
    if flow.convection:
        rho = float(flow.fluid.rho)
        force -= rho * calculus.product("ij,j->i", gradient, velocity, degree_of(force))
    viscous = _viscous(calculus, gradient, flow.fluid)
    squares = estimate.squares(velocity, *viscous, force=force, tractions=flow.tractions_on_sides())
    return create_indicators(flow.subspace.triangulation, squares)


def flow_mode_indicators(subspace: ConstrainedSubspace, pairs: Pairs, fluid: Fluid) -> fem.Function:
    """Return the indicators of Stokes modes, whose squares add up."""
    estimate = ResidualEstimate(subspace)
    rho = float(fluid.rho)
    calculus = estimate.calculus
    squares = np.zeros(subspace.triangulation.size)
    for value, u in pairs:
        velocity = calculus.field(u)
        viscous = _viscous(calculus, calculus.gradient(velocity), fluid)
        force = rho * value * velocity
        tractions = fluid.tractions(u)
        squares += estimate.squares(velocity, *viscous, force=force, tractions=tractions) / rho
    return create_indicators(subspace.triangulation, squares)


def plate_indicators(
    subspace: ConstrainedSubspace,
    pairs: Pairs,
    poisson_ratio: float,
    load: fem.Function | None = None,
) -> fem.Function:
    """Return the indicators of deflections w with Δ²w = λ w + load, whose squares add up."""
    estimate = ResidualEstimate(subspace)
    cells = subspace.triangulation.size
    calculus = estimate.calculus
    squares = np.zeros(cells)
    for value, w in pairs:
        deflection = calculus.field(w)
        source = value * deflection
        if load is not None:
            density = legendre_field(load, cells)
            source = density + with_degree(source, degree_of(density))
        d_dx, d_dy = calculus.gradient(deflection, degree_of(deflection) - 1)
        curl = np.array([d_dy, -d_dx])
        gradient = calculus.gradient(curl)
        # The bending moments, in axes turned by a right angle, are the stress of this velocity.
        moments = gradient - poisson_ratio * gradient.swapaxes(0, 1)
        squares += estimate.squares(curl, moments, np.ones(cells), source=source)
    return create_indicators(subspace.triangulation, squares)


def _viscous(calculus: Calculus, gradient: FloatArray, fluid: Fluid) -> tuple[FloatArray, ...]:
    """Return the viscous stress, and the mean of ρν in each cell."""
    strain = gradient + gradient.swapaxes(0, 1) if fluid.symmetric_gradient else gradient
    viscosity = fluid.dynamic_viscosity()
    if isinstance(viscosity, float):
        return viscosity * strain, np.full(calculus.triangulation.size, viscosity)
    field = legendre_field(viscosity, calculus.triangulation.size)
    degree = degree_of(strain) + (not calculus.triangulation.map.is_quadratic)  # the velocity's
    mean = np.sqrt(2) * field[:, 0]  # the first orthonormal polynomial is √2
    return calculus.product(",ij->ij", field, strain, degree), mean
