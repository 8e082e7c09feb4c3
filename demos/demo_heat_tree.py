# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A heat tree
#
# The unit square $D$ makes heat throughout, and can lose it only through a short sink $\Gamma_0$ in
# its lower side. A tenth of it, $\Omega$, conducts a thousand times better than the rest:
#
# $$\min_{\Omega \subset D} \int_D T \quad \text{with} \quad |\Omega| \le 0.1\, |D|,$$
#
# $$-\operatorname{div}(k \nabla T) = 1 \text{ in } D, \qquad T = 0 \text{ on } \Gamma_0, \qquad
# \partial_n T = 0 \text{ elsewhere on } \partial D,$$
#
# where $k = 1$ in $\Omega$ and $0.001$ outside it.

# +
from mpi4py import MPI

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("heat_tree", resolution=25, thickness=(0.008, "of the twigs")))
n, thickness = options.pop("resolution"), options.pop("thickness")
square = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
# -

# ## The model
#
# With a unit source, the compliance is the integral of the temperature. Ever finer twigs would do
# ever better, so the least thickness decides how far the tree branches, and how long the run takes.


# +
def model(design):
    plate = dm.Conduction(design, tree=1, rest=0.001)
    plate.fix(dm.box([0.45, -1], [0.55, 0]), temperature=0)
    plate.source(1)
    return plate.compliance(), [design.fraction("tree") <= 0.1]


phases = ["tree", "rest"]
result = dm.minimise(model, square, phases, void=False, min_thickness=thickness, **options)
dm.plot_design(result.design.regions)
