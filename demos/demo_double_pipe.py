# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # The double pipe
#
# Two streams enter $D = [0, 1.5] \times [0, 1]$ on the left, and two leave on the right. The fluid
# may fill a third of it, and should lose the least power:
#
# $$\min_{\Omega \subset D} \int_\Omega 2 \mu\, |\varepsilon(u)|^2
# \quad \text{with} \quad |\Omega| \le |D| / 3,$$
#
# $$-\mu \Delta u + \nabla p = 0, \quad \operatorname{div} u = 0 \text{ in } \Omega,$$
#
# with $\mu = 1$. Each port is 1/6 wide and has a parabolic profile with a peak of 1. On all other
# walls $u = 0$. Two straight pipes would lose 96, and one wide pipe between two forks loses less.

# +
from mpi4py import MPI

import dolfinx_multiphase as dm
from dolfinx import mesh

options = vars(dm.parse_options("double_pipe", resolution=18))
n, crossed = options.pop("resolution"), mesh.DiagonalType.crossed
box = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.5, 1]], [3 * n // 2, n], diagonal=crossed)
# -

# ## The model
#
# The fluid is the design's one material, so the void is the solid that surrounds the pipes. They
# shrink from the whole domain.


# +
def model(design):
    flow = dm.Stokes(design, fluid=1)
    for y in (1 / 6, 2 / 3):
        flow.inflow(1 / 9, on=dm.box([-1, y], [0, y + 1 / 6]))
        flow.outflow(1 / 9, on=dm.box([1.5, y], [2, y + 1 / 6]))
    return flow.dissipation(), [design.fraction("fluid") <= 1 / 3]


result = dm.minimise(model, box, ["fluid"], **options)
dm.plot_design(result.design.regions)
