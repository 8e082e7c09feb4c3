# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # The MBB beam
#
# A beam of 6 × 1 rests on a roller at each end, and is pressed down in the middle. By symmetry we
# design its right half, $D = [0, 3] \times [0, 1]$. In plane stress, with $E = 1$ and $\nu = 0.3$,
#
# $$\min_{\Omega \subset D} \int_{\Gamma_t} t \cdot u
# \quad \text{with} \quad |\Omega| \le 0.4\, |D|,$$
#
# where $\operatorname{div} \sigma(u) = 0$ in $\Omega$, $u_x = 0$ on the plane of symmetry, and
# $u_y = 0$ on the roller. The traction $\sigma n = t$ on $\Gamma_t$ sums to a unit force, and the
# rest of the boundary is free.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("mbb", resolution=15))
n, crossed = options.pop("resolution"), mesh.DiagonalType.crossed
half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 1]], [3 * n, n], diagonal=crossed)
# -

# ## The model
#
# A patch of the boundary is given by a condition on x or, for exact edges, by a shape. Material is
# kept under the load, and stays joined to both supports.


# +
def model(design):
    solid = dm.Elasticity(design, beam=dm.Isotropic(young=1, poisson=0.3))
    solid.symmetry(lambda x: np.isclose(x[0], 0))
    solid.fix(dm.box([3 - 1 / 30, -1], [3, 0]), along="y")
    solid.load((0, -1), on=dm.box([0, 1], [0.1, 2]))
    return solid.compliance(), [design.fraction("beam") <= 0.4]


result = dm.minimise(model, half, ["beam"], **options)
dm.plot_design(result.design.regions)
