# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A porous material with the greatest bulk modulus
#
# A square cell $Y$ repeats in both directions, and half of it is solid, in plane stress. Under the
# displacement $w_i$ of each unit strain, the solid $\Omega$ relaxes by a periodic field $u_i$. That
# gives the effective stiffness:
#
# $$-\operatorname{div} \sigma(w_i + u_i) = 0 \text{ in } \Omega, \qquad
# \sigma(w_i + u_i)\, n = 0 \text{ on the holes}, \qquad u_i \text{ periodic},$$
#
# $$C_{ij} = \frac{1}{|Y|} \int_\Omega \sigma(w_i + u_i) : \varepsilon(w_j + u_j).$$
#
# We seek
#
# $$\max_{\Omega \subset Y} K = \tfrac14 (C_{00} + 2 C_{01} + C_{11})
# \quad \text{with} \quad |\Omega| \le 0.5\, |Y|.$$

# +
from mpi4py import MPI

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("bulk_modulus", resolution=25))
n = options.pop("resolution")
cell = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
material = dm.Isotropic(young=1, poisson=0.3)
# -

# ## The model
#
# The design needs no start, and its holes may reach across the faces of the cell.


# +
def model(design):
    C = dm.Homogenised(dm.Elasticity(design, solid=material))
    return -(C[0, 0] + 2 * C[0, 1] + C[1, 1]) / 4, [design.fraction("solid") <= 0.5]


result = dm.minimise(model, cell, ["solid"], periodic=True, **options)
dm.plot_design(result.design.regions)
# -

# ## The bound
#
# With a share $f$ of a solid whose bulk and shear moduli are $\kappa$ and $\mu$, no cell exceeds
# the Hashin–Shtrikman bound $f \kappa \mu / ((1 - f) \kappa + \mu)$.

kappa, mu = 1 / (2 - 2 * material.poisson), 1 / (2 + 2 * material.poisson)
if cell.comm.rank == 0:
    print(f"K is {-result.objective * (kappa + 2 * mu) / (kappa * mu):.1%} of the bound.")
