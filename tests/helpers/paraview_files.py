"""Read ParaView's files back, as plain XML or with ADIOS2, and interpolate them as VTK does."""

import base64
import math
import pickle
import subprocess
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

COMM = MPI.COMM_WORLD
INSIDE = (0.23, 0.41)  # The reference point at which each cell is sampled.


def vtk_nodes(degree):
    """VTK's Lagrange triangle, in steps of 1/degree: corners, edges, then a smaller triangle."""
    if degree <= 0:
        return [(0, 0)] * (degree == 0)
    steps = range(1, degree)
    return [
        *[(0, 0), (degree, 0), (0, degree)],
        *[(i, 0) for i in steps],
        *[(degree - i, i) for i in steps],
        *[(0, degree - i) for i in steps],
        *[(i + 1, j + 1) for i, j in vtk_nodes(degree - 3)],
    ]


def read_index(path):
    entries = ElementTree.parse(path).iter("DataSet")
    return [(float(entry.get("timestep")), path.parent / entry.get("file")) for entry in entries]


def read_step(header):
    """Return a point inside each cell, and each field there as VTK would interpolate it."""
    pieces = [header.parent / p.get("Source") for p in ElementTree.parse(header).iter("Piece")]
    parts = [part for part in map(read_piece, pieces) if part]
    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return fields.pop(None)[:, :2], fields


def interpolation_weights(nodes):
    """The values of VTK's shape functions at one point of a triangle with so many nodes."""
    powers = np.array(vtk_nodes(math.isqrt(2 * nodes) - 1))
    monomials = np.prod((powers[:, None] / powers.max()) ** powers, axis=2)
    return np.linalg.solve(monomials.T, np.prod(np.power(INSIDE, powers), axis=1))


def decoded(array):
    data = base64.b64decode(array.text)
    assert int.from_bytes(data[:8], "little") == len(data) - 8
    return np.frombuffer(data[8:], array.get("type").lower())


def read_piece(path):
    def arrays(tag):
        return {
            array.get("Name"): decoded(array).reshape(-1, int(array.get("NumberOfComponents", 1)))
            for array in piece.find(tag)
        }

    piece = ElementTree.parse(path).find(".//Piece")
    if not (count := int(piece.get("NumberOfCells"))):
        return {}
    cells = arrays("Cells")["connectivity"].astype(int).reshape(count, -1)
    weights = interpolation_weights(cells.shape[1])
    fields = {name: weights @ values[cells] for name, values in arrays("PointData").items()}
    fields[None] = weights @ arrays("Points")["Points"][cells]
    return fields | arrays("CellData")


# The adios2 package runs in a process of its own: its libraries have the same names as those in
# the DOLFINx wheel, and DOLFINx cannot be imported after it.
DUMP_BP = """
import os, pickle, sys
import adios2
result = os.fdopen(os.dup(1), 'wb')
os.dup2(2, 1)  # ADIOS2 prints remarks.
steps = []
with adios2.Stream(sys.argv[1], "r") as file:
    for _ in file.steps(timeout=0.1):  # The file of a killed run still counts as open.
        schema = file.read_attribute("vtk.xml")
        arrays = {k: v for k, v in file.available_variables().items() if v["SingleValue"] != "true"}
        blocks = file.engine.blocks_info("connectivity", file.current_step())
        ranks = [i for i, block in enumerate(blocks) if not block["Count"].startswith("0")]
        names = [name for name in arrays if not name.startswith("NumberOf")]
        steps.append([{name: file.read(name, block_id=rank) for name in names} for rank in ranks])
with result:
    pickle.dump((schema, steps), result)
"""


def read_bp(path):
    """Return the same as `read_step`, for each step of a .bp file."""
    COMM.barrier()
    command = [sys.executable, "-c", DUMP_BP, path]
    run = subprocess.run(command, capture_output=True, timeout=60) if COMM.rank == 0 else None
    run = COMM.bcast(run)
    assert run.returncode == 0, run.stderr.decode()
    schema, steps = pickle.loads(run.stdout)
    schema = ElementTree.fromstring(schema)
    cell_data = {array.get("Name") for array in schema.iterfind(".//CellData/DataArray")}

    def sample(block):
        cells = block.pop("connectivity")[:, 1:]
        weights = interpolation_weights(cells.shape[1])
        fields = {name: block.pop(name) for name in cell_data}
        assert {len(values) for values in block.values()} == {len(block["geometry"])}
        return fields | {name: weights @ block[name][cells] for name in block if "vtk" not in name}

    results = []
    for blocks in steps:
        parts = [sample(block) for block in blocks]
        fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        points = fields.pop("geometry")[:, :2]
        _, once = np.unique(points.round(10), axis=0, return_index=True)  # Ghost cells repeat.
        results.append((points[once], {name: values[once] for name, values in fields.items()}))
    return results
