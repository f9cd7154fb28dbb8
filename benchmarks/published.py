"""Published values to compare with, and the meshes of the paper's examples.

"The paper" is W. Liu and S. Zhang, "A lowest-degree strictly conservative finite element scheme
for incompressible Stokes problem on general triangulations", arXiv:2108.10522.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from matplotlib.path import Path
from scipy.spatial import Delaunay

# The paper's Section 6: the six lowest Stokes eigenvalues, on meshes refined 0 to 4 times.
EXAMPLE_1 = [
    [66.4097, 123.5251, 137.3504, 165.0641, 201.2460, 203.7052],
    [55.5965, 99.7536, 104.5997, 145.8915, 181.6767, 196.9708],
    [53.1347, 94.0682, 95.1729, 132.8618, 161.1576, 174.6248],
    [52.5407, 92.6136, 92.8802, 129.3819, 155.8845, 168.9307],
    [52.3936, 92.2471, 92.3129, 128.5035, 154.5653, 167.5051],
]
EXAMPLE_2 = [
    [86.6443, 137.7299, 186.2746, 219.7048, 225.8015, 247.3904],
    [83.3799, 113.2535, 177.2660, 179.7712, 216.8896, 269.6167],
    [81.4757, 105.8261, 157.0575, 171.8289, 204.0614, 223.8862],
    [80.9330, 103.8102, 151.3276, 170.2635, 199.9510, 211.9163],
    [80.7931, 103.2968, 149.9012, 169.8594, 198.8708, 208.9613],
]
HEXAGON = [[0.5, 0.0], [1.0, 0.5], [1.0, 1.0], [0.5, 1.0], [0.0, 0.5], [0.0, 0.0]]

# Richardson limits of the last two levels of the paper's tables. The outlines are inferred.
EXAMPLE_4 = [32.1134, 37.0218, 41.9377, 48.9846, 55.4077, 69.4958]
L_SHAPE = [[-1.0, -1.0], [0.0, -1.0], [0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [-1.0, 1.0]]
EXAMPLE_5 = [24.3665, 42.2503, 42.5141, 59.1439, 63.8186, 76.0784]
STAR = [
    *([-1.0, -1.2], [-0.1, -0.8], [0.7, -1.1], [0.6, -0.3], [0.8, 0.35]),
    *([0.4, 0.4], [0.0, 1.1], [-0.5, 0.5], [-1.2, 0.25], [-0.8, -0.3]),
]

# The paper's appendix: V1–P0 on the hexagon's six triangles, refined 1 to 6 times.
V1_SMALLEST = [0.2232, 0.1235, 0.0636, 0.0321, 0.0161, 0.0081]
V1_LARGEST = [1.3822, 1.4081, 1.4131, 1.4140, 1.4142, 1.4142]

# The unit square: Stokes and clamped plate eigenvalues as tabulated in the fem4m package, and
# centre deflections under unit load after Taylor and Govindjee (clamped) and Navier's series.
SQUARE_EIGENVALUES = [52.3446911684, 92.124393972, 92.124393972, 128.2095843136]
CLAMPED_EIGENVALUES = [1294.93397959, 5386.65658]
CLAMPED_CENTRE, SIMPLY_SUPPORTED_CENTRE = 0.00126532, 0.00406235

# Schäfer and Turek's cylinder: 2D-1 as quoted in DuMux, and 2D-3 after John (2004).
DFG_2D1 = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure drop": 0.11752016697}
DFG_2D3 = {"peak drag": 2.950921575, "peak lift": 0.47795, "final pressure drop": -0.1116}

# Botella and Peyret: the lid-driven cavity at Re 1000.
CAVITY = {"u min": -0.3885698, "v max": 0.3769447, "v min": -0.5270771, "ψ min": -0.1189366}

# The square cavity heated from one side at Pr = 0.71: the mean Nusselt number by the Rayleigh
# number, after Le Quéré, Computers & Fluids 20 (1991). Other codes quote that paper's values as
# 8.825 and 16.523. The further digit of the first is not checked against it.
HEATED_CAVITY = {1e6: 8.8252, 1e7: 16.523}

# Sangani and Acrivos (1982), Table 1, as quoted in Basilisk's tests: the drag F / (μ U) on a
# cylinder of a square array, by the solid's share of the area.
SQUARE_ARRAY_DRAG = {0.1: 24.83, 0.3: 102.90, 0.5: 532.55}

# Cook's membrane: the vertical displacement at (48, 52), a Richardson estimate from FinEALE.
COOKS_MEMBRANE = 16.4326

# Stability. All are as other codes' tests and manuals quote them, and not from the originals.
POISEUILLE_EIGENVALUE = 0.00223497 + 0.24989154j  # at Re 7,500 and the wave number 1
CYLINDER_ONSET = {"Reynolds number": 46.6, "Strouhal number": 0.117}  # after Sipp and Lebedev
BENARD_ONSET = 1707.762  # between no-slip walls, after Chandrasekhar
BRATU_FOLD = 6.80812442259  # in the unit square, after Bolstad and Keller
EXPANSION_ONSET = 80.9  # twice the 40.45 of Fearn, Mullin and Cliffe, who take half the inlet


def example_1(level: int) -> dolfinx.mesh.Mesh:
    """Return the 4 × 4 square, whose diagonals rise except in two corners, refined."""
    points = np.mgrid[:5, :5].reshape(2, -1).T / 4
    squares = (5 * np.arange(4)[:, None] + np.arange(4)).reshape(-1, 1) + np.array([0, 5, 6, 1])
    squares[[3, 12]] = np.roll(squares[[3, 12]], 1, axis=1)
    return refined(points, np.vstack([squares[:, :3], squares[:, [0, 2, 3]]]), level)


def hexagon(level: int) -> dolfinx.mesh.Mesh:
    """Return six triangles around (0.5, 0.5), refined. Example 2 starts at level 1."""
    return refined([*HEXAGON, [0.5, 0.5]], [[i, (i + 1) % 6, 6] for i in range(6)], level)


def polygon(outline: list[list[float]], level: int, spacing: float = 0.25) -> dolfinx.mesh.Mesh:
    """Return a Delaunay mesh of a polygon, refined."""
    corners = np.array(outline)
    boundary = np.vstack(
        [
            np.linspace(a, b, round(np.linalg.norm(b - a) / spacing), endpoint=False)
            for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True)
        ]
    )
    i, j = np.mgrid[-20:20, -20:20].reshape(2, -1)
    lattice = spacing * np.column_stack([i + j % 2 / 2, j * np.sqrt(3) / 2])
    clearance = np.linalg.norm(lattice[:, None] - boundary, axis=2).min(axis=1)
    inside = Path(corners).contains_points
    points = np.vstack([boundary, lattice[inside(lattice) & (clearance > 0.7 * spacing)]])
    cells = Delaunay(points).simplices
    is_proper = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9
    return refined(points, cells[is_proper & inside(points[cells].mean(axis=1))], level)


def quarter(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each triangle into four similar ones."""
    ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    edges, index = np.unique(ends, axis=0, return_inverse=True)
    nodes = np.hstack([cells, len(points) + index.reshape(-1, 3)])
    cells = nodes[:, [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]]].reshape(-1, 3)
    points = np.vstack([points, points[edges].mean(axis=1)])
    return points, cells


def refined(points: np.ndarray, cells: np.ndarray, level: int) -> dolfinx.mesh.Mesh:
    """Return the mesh of a triangulation that is quartered `level` times."""
    points, cells, comm = np.array(points, dtype=float), np.array(cells), MPI.COMM_WORLD
    for _ in range(level):
        points, cells = quarter(points, cells)
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, cells, element, points)


def richardson(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Return the limit of second-order values on two successive meshes."""
    return (4 * fine - coarse) / 3
