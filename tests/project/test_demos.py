"""Each demo runs at a small size, and its key number is right.

A demo is marked serial if it leaves all communication to the package, whose own tests cover that.
"""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from paths import ROOT

import dolfinx_el as el
from benchmarks import published

# A correct script gets no warning.
pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.filterwarnings("error")]


def run(name, **parameters):
    """Run a demo with other values on its parameter lines, and return its variables."""
    path = ROOT / "demos" / f"{name}.py"
    source, variables = path.read_text(), {"__file__": str(path)}
    for key, value in parameters.items():
        source, count = re.subn(rf"^{key} = \S+", f"{key} = {value}", source, flags=re.MULTILINE)
        assert count == 1
    exec(compile(source, path, "exec"), variables)
    return variables


def test_channel(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["channel.py", "--inlet", "outlet", "--outlet", "1"])
    demo = runpy.run_path(str(ROOT / "demos/channel.py"))
    assert [demo["flux_in"], demo["flux_out"]] == pytest.approx([2 / 3 * 0.41] * 2, rel=1e-12)
    assert demo["divergence"] < 1e-10 * demo["gradient"]
    assert Path("output/channel.pvd").exists()
    assert Path("output/channel.png").exists()


def test_first_stokes():
    demo = run("first_stokes", n=8)
    assert demo["outflow"] == pytest.approx(2 / 3, rel=1e-12)
    assert demo["drag"] == pytest.approx(12, rel=0.02)


@pytest.mark.serial
def test_pressure_robustness():
    ours, theirs = run("pressure_robustness", n=8)["errors"].values()
    assert ours == pytest.approx([ours[0]] * 4, rel=1e-6)
    assert theirs[0] < ours[0] < 1e-3 * theirs[-1]


def test_heated_solid():
    demo = run("heated_solid", n=2)
    assert demo["leaving"] == pytest.approx(demo["power"], rel=1e-9)
    assert demo["crossing"] == pytest.approx(demo["power"], rel=0.05)
    assert demo["speed_in_solid"] < 1e-18


def test_basis():
    demo = run("basis", n=4)
    assert (demo["P"].size[1], demo["Z"].size[1]) == (40 + 18, 9 + 18)


@pytest.mark.serial
def test_eigenmodes():
    demo = run("eigenmodes", n=12)
    assert demo["limit"] == pytest.approx(published.SQUARE_EIGENVALUES[0], rel=2e-3)
    assert demo["values"][1] == pytest.approx(demo["values"][2], rel=1e-9)


@pytest.mark.serial
def test_plate():
    assert run("plate", n=16)["centre"] == pytest.approx(published.CLAMPED_CENTRE, rel=0.05)


def test_cylinder():
    demo = run("cylinder", end=0.1)
    assert demo["drag"] == pytest.approx(published.DFG_2D1["drag"], rel=2e-4)
    assert demo["lift"] == pytest.approx(published.DFG_2D1["lift"], rel=0.02)
    assert len(demo["lifts"]) == 10
    assert np.abs(demo["lifts"]).max() < 1


@pytest.mark.serial
def test_onset():
    """The eigenvalue from a hint, on another path than the search's, confirms the crossing."""
    demo = run("onset", k=2)
    assert 45 < demo["onset"] < 52
    (value,), _ = demo["problem"].eigenvalues(near=17j)
    assert value == pytest.approx(2j * np.pi * demo["strouhal"] / 0.1, rel=1e-6)
    assert demo["values"][1].real < -1
    assert Path("output/onset.png").exists()


@pytest.mark.serial
def test_cavity():
    assert run("cavity", n=32)["strength"] == pytest.approx(published.CAVITY["ψ min"], rel=0.02)


@pytest.mark.serial
def test_brinkman():
    demo = run("brinkman", n=24)
    exact = [1 - 2 * np.tanh(0.5), 1 - 0.2 * np.tanh(5), 0.98, 1]
    assert list(demo["fluxes"].values()) == pytest.approx(exact, rel=0.03)
    assert max(demo["gaps"]) < 1e-10


@pytest.mark.serial
def test_cooks_membrane():
    assert run("cooks_membrane", n=32)["rise"] == pytest.approx(published.COOKS_MEMBRANE, rel=0.01)


@pytest.mark.serial
def test_natural_convection():
    """Clever and Busse's steady rolls, 1% wider than these, have a Nusselt number of 2.116."""
    nusselt = run("natural_convection", n=8, rayleigh=5000, dt=0.25, end=50.0)["nusselt"]
    assert nusselt[-1] == pytest.approx([2.116] * 2, rel=0.01)


@pytest.mark.serial
def test_permeability():
    assert run("permeability", n=20)["drags"] == pytest.approx(
        published.SQUARE_ARRAY_DRAG, rel=0.01
    )


def test_dye():
    demo = run("dye", n=12, steps=10)
    assert max(demo["lost"]["EQ"], demo["uneven"]["EQ"]) < 1e-13
    assert demo["uneven"]["Taylor–Hood"] > 1e-3


@pytest.mark.serial
def test_pipe():
    demo = run("pipe", n=4)
    assert demo["healthy"] == pytest.approx(demo["exact"], rel=1e-8)
    assert demo["narrowed"] > 3 * demo["healthy"]
    assert demo["shear"].min() < 0 < demo["shear"][0]


@pytest.mark.serial
def test_adaptivity():
    uniform, adaptive = run("adaptivity", most=1600)["histories"].values()
    assert adaptive[-1, 1] < uniform[-1, 1] / 5
    assert 0.25 < adaptive[-1, 2] / adaptive[-1, 1] < 4


def test_least_drag():
    demo = run("least_drag", n=32, steps=20)
    assert np.all(np.diff(demo["drags"]) < 0)
    assert demo["drags"][-1] < 0.92 * demo["drags"][0]
    assert demo["integrate"](demo["area"](None, None)) == pytest.approx(demo["wanted"], rel=1e-5)
    assert 80 < demo["angle"] < 120


def test_topology():
    """Two straight pipes, which hold just the allowed fluid, would waste 96."""
    demo = run("topology", n=24)
    assert demo["least"] < 0.7 * 96
    assert demo["design"].mean() == pytest.approx(1 / 3, abs=0.02)
    middle, wall = el.evaluate(demo["fluid"], [(0.76, 0.51), (0.76, 0.76)])
    assert wall < 0.1 < 0.9 < middle


@pytest.mark.serial
def test_every_demo_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in (ROOT / "demos").glob("*.py"))


@pytest.mark.serial
def test_every_demo_loads_mpi_before_dolfinx():
    for path in (ROOT / "demos").glob("*.py"):
        first = re.search(r"(?m)^(?:import|from) (mpi4py|dolfinx\w*)", path.read_text())
        assert first[1] != "dolfinx", path.name
