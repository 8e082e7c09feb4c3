# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # The L-bracket
#
# The domain $L$ is the unit square less $[0.4, 1]^2$. It hangs from its top, and a unit force pulls
# down the tip of its arm. The stiffest design keeps the sharp inner corner, where the stress is
# infinite. So we minimise a norm of the von Mises stress instead,
#
# $$\min_{\Omega \subset L} \left( \int_{\Omega \setminus S} \sigma_{vm}(u)^8 \right)^{1/8}
# \quad \text{with} \quad |\Omega| \le 0.4\, |L|,$$
#
# where $\operatorname{div} \sigma(u) = 0$ in $\Omega$, in plane stress with $\nu = 0.3$. The set
# $S$ lies round the clamp and the load, where no design could make the stress finite.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("l_bracket", resolution=20))
n = options.pop("resolution")
square = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
singular = [dm.box([0, 0.96], [0.4, 1]), dm.box([0.94, 0.29], [1, 0.4])]
keep = {"body": singular, "void": dm.box([0.4, 0.4], [1, 1])}
# -

# ## The model
#
# The corner of the square is kept void, so the bracket's domain is 64% of the mesh. The set $S$ is
# kept solid, since members would grow thin wherever their stress did not count.


# +
def model(design):
    solid = dm.Elasticity(design, body=dm.Isotropic(young=1, poisson=0.3))
    solid.fix(lambda x: np.isclose(x[1], 1))
    solid.load((0, -1), on=dm.box([1, 0.31], [2, 0.4]))
    return solid.stress_norm(8, outside=singular), [design.fraction("body") <= 0.4 * 0.64]


result = dm.minimise(model, square, ["body"], keep=keep, **options)
dm.plot_design(result.design.regions)
