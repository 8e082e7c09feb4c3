# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A force inverter
#
# A mechanism with no joints is pushed to the right at one port, and should move to the left at the
# other. We design its upper half, $D = [0, 2] \times [0, 1]$, in plane stress with $E = 1$ and
# $\nu = 0.3$:
#
# $$\min_{\Omega \subset D} \frac{1}{|\Gamma_{out}|} \int_{\Gamma_{out}} u_x
# \quad \text{with} \quad |\Omega| \le 0.3\, |D|,$$
#
# where $\operatorname{div} \sigma(u) = 0$ in $\Omega$, $u_y = 0$ on $y = 0$, and $u = 0$ at the top
# of the left side. Springs of $k = 0.1$ stand for the actuator and the workpiece:
#
# $$\sigma n = \frac{f - k u_x}{|\Gamma|}\, e_x, \qquad
# f = 1 \text{ on } \Gamma_{in}, \quad f = 0 \text{ on } \Gamma_{out}.$$

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("inverter", resolution=25))
n, crossed = options.pop("resolution"), mesh.DiagonalType.crossed
half = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n], diagonal=crossed)
inlet, outlet = dm.box([-1, 0], [0, 0.08]), dm.box([2, 0], [3, 0.08])
# -

# ## The model
#
# Thinner hinges are always better, so the least thickness decides the result.


# +
def model(design):
    solid = dm.Elasticity(design, body=dm.Isotropic(young=1, poisson=0.3))
    solid.symmetry(lambda x: np.isclose(x[1], 0))
    solid.fix(dm.box([-1, 0.88], [0, 1]), keep=True)
    solid.spring((0.1, 0), on=inlet)
    solid.spring((0.1, 0), on=outlet)
    solid.load((1, 0), on=inlet)
    return solid.displacement("x", on=outlet), [design.fraction("body") <= 0.3]


result = dm.minimise(model, half, ["body"], min_thickness=0.06, **options)
dm.plot_design(result.design.regions)
