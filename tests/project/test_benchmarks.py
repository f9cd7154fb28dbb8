"""The benchmark's peers solve the problems that they race on, and a lucky rung does not win."""

import importlib
import math

import cases
import long_runs
import published
import pytest
import race
from ours import Ours
from support import rate
from taylor_hood import TaylorHood

pytestmark = pytest.mark.serial


@pytest.fixture(params=["Taylor–Hood", "HDG"])
def peer(request):
    if request.param == "HDG":
        pytest.importorskip("ngsolve", reason="NGSolve comes with the `bench` extra")
        return importlib.import_module("hdg").Hdg(3)
    return TaylorHood(3, gamma=0.001)


def test_cubic_peer_converges_at_fourth_order(peer):
    velocities = (peer.stokes(peer.convert(cases.square(n, 0.1)), 1.0) for n in (8, 16))
    errors = [peer.error(u, lambda x, y, _: cases.vortex(x, y)[0]) for u in velocities]
    assert rate(*errors) == pytest.approx(4, abs=0.2)


def test_peer_finds_the_published_drag_on_curved_cells(peer):
    force = peer.steady(peer.convert(cases.channel(14)), cases.DFG_2D1)
    assert cases.coefficients(force, 0.2)[0] == pytest.approx(published.DFG_2D1["drag"], rel=1e-3)


def test_peer_follows_the_decay_of_a_viscous_lattice(peer):
    flow = cases.LATTICE._replace(nu=0.1, amplitude=lambda t: math.exp(-0.8 * math.pi**2 * t))
    *_, (_, u) = peer.steps(peer.convert(cases.square(8, 0.1)), flow, 0.002, 0.1)
    factor = flow.amplitude(0.1)
    assert peer.error(u, lambda *x: tuple(factor * part for part in cases.lattice(*x))) < 1e-3


@pytest.mark.parametrize(
    ("scheme", "pace"),
    [("BDF3", 0.01), ("ESDIRK4", 0.1), ("adaptive ESDIRK4", 1e-5), ("split", 0.01)],
)
def test_each_scheme_of_the_peer_finds_our_history_of_the_nusselt_number(scheme, pace):
    flow = cases.HEATED._replace(nu=0.01, kappa=0.02)
    case = long_runs.CASES["heated"]._replace(flow=flow, until=4)
    ours = long_runs.run(case, Ours("E3", is_adaptive=True), 8, 1e-5)
    peer = long_runs.run(case, TaylorHood(3, scheme=scheme), 8, pace)
    assert ours.result.max() > 1.2
    assert long_runs.error(case, peer.result, ours.result) < 2e-3


def test_a_rung_wins_only_if_the_next_is_accurate_too():
    errors = [3, 0.1, 2, 0.9, 0.5, 0.2]

    def run(rung, limit):
        if rung + 1 > limit:
            raise race.TooSlow
        return race.Run(str(rung), rung + 1, (errors[rung],))

    assert str(race.climb(run, range(6), limit=10)) == "4"
    assert str(race.climb(run, range(6), limit=4)) == "4"  # whose confirmation may take longer
    assert str(race.climb(run, range(6), limit=3.5)) == "≥ 3.5"
