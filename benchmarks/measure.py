"""Time one solver on one mesh, in a process of its own so that its peak memory is its own."""

import json
import os
import resource
import subprocess
import sys
import time

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
OVERSUBSCRIBE = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def measure(
    solver: str, n: int, ranks: int = 1, limit: float | None = None, **options: object
) -> dict | None:
    """Return the figures of `run`, or None if the solver failed or took `limit` seconds."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [
        *launcher,
        sys.executable,
        __file__,
        json.dumps({"solver": solver, "n": n, **options}),
    ]
    environment = os.environ | ONE_THREAD | (OVERSUBSCRIBE if ranks > os.cpu_count() else {})
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        print(f"{solver} failed at n = {n} with {options}:\n{done.stderr[-400:]}", file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def run(solver: str, n: int, graded: bool = False, resolve: bool = True, **options: object) -> dict:
    """Solve on the n × n square, and return times in seconds, memory in MB, and errors."""
    from mpi4py import MPI
    from petsc4py import PETSc

    import dolfinx
    import numpy as np
    import peers

    comm = MPI.COMM_WORLD
    mesh = dolfinx.mesh.create_unit_square(comm, n, n)
    if graded:  # cells shrink towards one corner, to a hundredth of their width
        x = mesh.geometry.x[:, :2]
        x *= 0.01 + 0.99 * x.max(axis=1, keepdims=True)
    if solver == "NGSolve HDG":
        import ngsolve_peer

        mesh, create = ngsolve_peer.convert(mesh), ngsolve_peer.HybridHdiv
    elif solver in ("EL", "EQ"):
        create, options["element"] = peers.Enriched, solver
    else:
        options["pair"], _, variant = solver.partition(", ")
        create = peers.IteratedPenalty if variant else peers.MixedPair
    if solver != "NGSolve HDG":  # compile the forms
        warm = create(dolfinx.mesh.create_unit_square(comm, 8, 8), **options)
        warm.assemble(), warm.solve(1.0)

    def clock() -> float:
        comm.barrier()
        return time.perf_counter()

    PETSc.Log.begin()
    times = [clock()]
    problem = create(mesh, **options)
    times.append(clock())
    unknowns = problem.assemble()
    times.append(clock())
    problem.solve(1.0)
    times.append(clock())
    set_up, assembly, solution = np.diff(times)
    assembly -= getattr(problem, "compile_time", 0.0)
    events = (PETSc.Log.Event(f"MatCholFctr{stage}") for stage in ("Sym", "Num"))
    factorisation = getattr(
        problem, "factorisation_time", sum(e.getPerfInfo()["time"] for e in events)
    )
    result = {
        "cells": 2 * n**2,
        "unknowns": unknowns,
        "set-up": set_up,
        "assembly": assembly,
        "factorisation": factorisation,
        "solves": solution - factorisation,
        "total": set_up + assembly + solution,
        "memory": comm.allreduce(peak_memory()),
        "errors": problem.errors(),
    }
    if solver in ("EL", "EQ"):
        result["iterations"] = problem.problem.solver.getIterationNumber()
    if resolve:
        start = clock()
        problem.solve(1e-6)
        result |= {"second solve": clock() - start, "errors at 1e-6": problem.errors()}
        problem.solve(1e-3)
        result["errors at 1e-3"] = problem.errors()
    return result if comm.rank == 0 else {}


def loop(solver: str, n: int, method: str) -> dict:
    """Build, solve and drop n problems on new meshes, and return the peak memory at each fifth."""
    from mpi4py import MPI

    import dolfinx

    import dolfinx_el as el

    comm, memory = MPI.COMM_WORLD, []
    for count in range(1, n + 1):
        mesh = dolfinx.mesh.create_unit_square(comm, 16, 16)
        el.StokesProblem(mesh, lambda x: (x[1], 0), method=method).solve()
        if count % (n // 5) == 0:
            memory.append(comm.allreduce(peak_memory()))
    return {"memory": memory} if comm.rank == 0 else {}


def peak_memory() -> float:
    """Return the most memory that this process has held, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    case = json.loads(sys.argv[1])
    if figures := (loop if case["solver"] == "loop" else run)(**case):
        print(json.dumps(figures))
