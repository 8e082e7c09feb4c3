# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A beam with the highest frequency
#
# A steel beam of 3 m × 1 m, 10 mm thick, is clamped at both ends, and carries a payload of 50 kg
# under its middle. With 40% of the plate $D$, we raise its lowest natural frequency:
#
# $$\max_{\Omega \subset D} \min_k \frac{\omega_k}{2 \pi}
# \quad \text{with} \quad |\Omega| \le 0.4\, |D|,$$
#
# $$-\operatorname{div} \sigma(u_k) = \omega_k^2 \rho\, u_k \text{ in } \Omega, \qquad
# \sigma(u_k)\, n = \omega_k^2\, m\, u_k \text{ on } \Gamma_m,$$
#
# where $m$ is the payload's mass per unit area of its patch $\Gamma_m$.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("frequency", resolution=14))
n, crossed = options.pop("resolution"), mesh.DiagonalType.crossed
plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 1]], [3 * n, n], diagonal=crossed)
steel = dm.Isotropic(young=210e9, poisson=0.3, density=7850)
# -

# ## The model
#
# As the lowest frequency rises it may meet the next, and the two then swap modes. Their smooth
# minimum stays differentiable.


# +
def model(design):
    solid = dm.Elasticity(design, steel=steel, thickness=0.01)
    solid.fix(lambda x: np.isclose(x[0], 0))
    solid.fix(lambda x: np.isclose(x[0], 3))
    solid.payload(50, on=dm.box([1.4, -1], [1.6, 0]))
    lowest = solid.frequencies(2)
    design.report["first"], design.report["second"] = lowest
    return -dm.smooth_min(lowest), [design.fraction("steel") <= 0.4]


result = dm.minimise(model, plate, ["steel"], **options)
dm.plot_design(result.design.regions)
