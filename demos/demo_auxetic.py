# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A material that widens when it is stretched
#
# A square cell $Y$ repeats in both directions, in plane stress. Its effective stiffness comes from
# the periodic field $u_i$ by which the solid $\Omega$ relaxes under the displacement $w_i$ of each
# unit strain:
#
# $$-\operatorname{div} \sigma(w_i + u_i) = 0 \text{ in } \Omega, \qquad
# \sigma(w_i + u_i)\, n = 0 \text{ on the holes}, \qquad u_i \text{ periodic},$$
#
# $$C_{ij} = \frac{1}{|Y|} \int_\Omega \sigma(w_i + u_i) : \varepsilon(w_j + u_j).$$
#
# The design is required to have two mirror planes, so stretch causes no shear, and
# Poisson's ratios are $C_{01} / C_{00}$ and $C_{01} / C_{11}$. With $C^s$ the solid's own
# stiffness, we seek
#
# $$\min_{\Omega \subset Y} \frac{2 C_{01}}{C_{00} + C_{11}} \quad \text{with} \quad
# |\Omega| \le 0.4\, |Y|, \quad C_{00}, C_{11} \ge 0.06\, C^s_{00}.$$

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("auxetic", resolution=25))
n = options.pop("resolution")
cell = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
material = dm.Isotropic(young=1, poisson=0.3)
# -

# ## The model
#
# A lower limit on the stiffness lets the ratio come nearer to −1, but by thinner hinges, which need
# a finer mesh.


# +
def model(design):
    C = dm.Homogenised(dm.Elasticity(design, solid=material))
    least = 0.06 * material.young / (1 - material.poisson**2)
    ratio = 2 * C[0, 1] / (C[0, 0] + C[1, 1])
    return ratio, [design.fraction("solid") <= 0.4, C[0, 0] >= least, C[1, 1] >= least]


result = dm.minimise(model, cell, ["solid"], periodic=True, symmetric="xy", **options)
dm.plot_design(result.design.regions)
# -

# ## The ratio on a finer mesh

C = dm.Homogenised(dm.Elasticity(result.check.design, solid=material)).value()
compliance = np.linalg.inv(C)
if cell.comm.rank == 0:
    print("Poisson's ratios:", -compliance[0, 1] / compliance.diagonal()[:2])
