"""Recompute the tables of Liu and Zhang's paper, and draw its meshes, modes and convergence.

The exit status is non-zero if a value differs from the published one.
"""

import argparse
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import published
from matplotlib.figure import Figure
from tqdm import tqdm

import dolfinx_el as el

IS_FIRST = MPI.COMM_WORLD.rank == 0
HALF_A_DIGIT = 5.0001e-5
mismatches = []


def say(line=""):
    """Print on the first rank."""
    if IS_FIRST:
        print(line, flush=True)


def progress(levels, label):
    """Iterate with a progress bar."""
    return tqdm(levels, desc=label, unit="mesh", leave=False, disable=not IS_FIRST)


def compare(label, ours, theirs, *, absolute=0.0, relative=0.0, digits=4):
    """Print two rows, one above the other, and note a mismatch."""
    agree = np.allclose(ours, theirs, rtol=relative, atol=absolute)
    rows = ("".join(f"{value:{digits + 7}.{digits}f}" for value in row) for row in (ours, theirs))
    say(f"  {label:12} computed {next(rows)}")
    say(f"  {'':12} published{next(rows)}   {'ok' if agree else 'MISMATCH'}")
    if not agree:
        mismatches.append(label)


def eigenvalues(name, make_mesh, levels, folder):
    """Return six eigenvalues for each level, on which EL and sBDFM must agree."""
    table = []
    for level in progress(levels, name):
        mesh = make_mesh(level)
        values, modes = el.StokesEigenproblem(mesh).solve(6)
        others, _ = el.StokesEigenproblem(mesh, element="sBDFM").solve(6)
        if not np.allclose(values, others, rtol=1e-8):
            mismatches.append(f"{name}, EL against sBDFM")
        table.append(values)
    titles = ["coarsest mesh", *(f"λ = {value:.4f}" for value in values[:2])]
    path = folder / f"{name.lower().replace(' ', '_')}.png"
    el.plot(make_mesh(levels[0]), *modes[:2], title=titles, path=path)
    return np.array(table)


def draw_convergence(tables, constants, path):
    """Plot the change in each eigenvalue between levels, and V1's inf-sup constant."""
    figure = Figure(figsize=(15, 3.2), layout="constrained")
    *panels, last = figure.subplots(1, len(tables) + 1)
    for ax, (name, table) in zip(panels, tables.items(), strict=True):
        levels, changes = np.arange(1, len(table)), np.abs(np.diff(table, axis=0))
        ax.semilogy(levels, changes, "o-", label=[f"λ{i}" for i in "₁₂₃₄₅₆"])
        ax.semilogy(levels, changes[-1].min() / 2 * 4.0 ** (levels[-1] - levels), "k--", label="h²")
        ax.set(title=name, xlabel="level", xticks=levels)
    panels[0].set_ylabel("change from the level before")
    panels[0].legend(ncols=2, fontsize="small")
    h = 0.5 ** np.arange(1, len(constants) + 1)
    last.loglog(h, constants, "o-", label="V1–P0")
    last.loglog(h, h / 3, "k--", label="h")
    last.set(title="Appendix", xlabel="h", ylabel="inf-sup constant")
    last.minorticks_off()
    last.legend()
    figure.savefig(path, dpi=110)


def main(folder):
    """Recompute everything."""
    tables = {}
    for name, make_mesh, levels, expected in (
        ("Example 1", published.example_1, range(5), published.EXAMPLE_1),
        ("Example 2", published.hexagon, range(1, 6), published.EXAMPLE_2),
    ):
        say(f"\n{name}: the six lowest Stokes eigenvalues, to the printed digit")
        tables[name] = eigenvalues(name, make_mesh, levels, folder)
        for level, (ours, theirs) in enumerate(zip(tables[name], expected, strict=True)):
            compare(f"level {level}", ours, theirs, absolute=HALF_A_DIGIT)

    say("\nThe unit square: λ₁ extrapolated from levels 4 and 5 of Example 1, to 1e-5")
    finer, _ = el.StokesEigenproblem(published.example_1(5)).solve(1)
    limit = published.richardson(tables["Example 1"][-1, :1], finer)
    compare("limit", limit, published.SQUARE_EIGENVALUES[:1], relative=1e-5, digits=7)

    say("\nExample 3 cannot be recomputed: its domain is unknown.")
    say("The meshes of Examples 4 and 5 are unknown too, and their outlines are inferred. So they")
    say("are compared by their limits only, extrapolated from the last two levels, to 1e-3.")
    for name, outline, expected in (
        ("Example 4", published.L_SHAPE, published.EXAMPLE_4),
        ("Example 5", published.STAR, published.EXAMPLE_5),
    ):
        tables[name] = eigenvalues(name, partial(published.polygon, outline), range(5), folder)
        compare(name, published.richardson(*tables[name][-2:]), expected, relative=1e-3)

    say("\nAppendix: the inf-sup constants of V1–P0 for h = 1/2 to 1/64, to the printed digit")
    constants = [el.inf_sup(published.hexagon(n), "V1") for n in progress(range(1, 7), "Appendix")]
    smallest, largest = np.transpose(constants)
    compare("smallest", smallest, published.V1_SMALLEST, absolute=HALF_A_DIGIT)
    compare("largest", largest, published.V1_LARGEST, absolute=HALF_A_DIGIT)

    say("\nThe stable pairs on the same meshes, for h = 1/2 to 1/16")
    for element in ("EL", "sBDFM", "MTW", "GN", "ZZZ"):
        row = [el.inf_sup(published.hexagon(n), element)[0] for n in progress(range(1, 5), element)]
        say(f"  {element:21}" + "".join(f"{value:11.4f}" for value in row))

    if IS_FIRST:
        draw_convergence(tables, smallest, folder / "convergence.png")
    say(f"\nThe pictures are in {folder}.")
    say(f"MISMATCH in: {', '.join(mismatches)}" if mismatches else "Everything agrees.")
    return int(bool(mismatches))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("output/paper"), help="for the pictures"
    )
    raise SystemExit(main(parser.parse_args().output))
