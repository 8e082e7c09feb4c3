# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A bolted bracket, from Gmsh to STL
#
# An aluminium bracket is bolted to a wall, and carries a pin that is pushed either down or
# sideways. We build and tag its envelope in Gmsh, find the stiffest shape within that, write it for
# printing, and check it on a mesh that fits it. All units are SI.

# +
from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_multiphase as dm

options = dm.parse_options("bracket_3d", resolution=240)
# -

# ## Geometry
#
# The envelope tapers from a plate on the wall to the pin, and leaves room for a socket on each of
# four bolts. The bosses round the holes are volumes of their own, so that they can be kept.


# +
def write_envelope(path, size):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model, occ, mm = gmsh.model, gmsh.model.occ, 1e-3

    def section(x, y, z):
        corners = [(x, -y, -z), (x, y, -z), (x, y, z), (x, -y, z)]
        points = [occ.addPoint(*mm * np.array(corner)) for corner in corners]
        return occ.addCurveLoop([occ.addLine(points[i - 1], points[i]) for i in range(4)])

    def cylinder(base, axis, radius):
        return 3, occ.addCylinder(*mm * np.r_[base, axis, radius])

    def faces_within(lower, upper):
        return [face for _, face in model.getEntitiesInBoundingBox(*mm * np.r_[lower, upper], 2)]

    bolts = [(y, z) for y in (-30, 30) for z in (-35, 35)]
    sections = [section(0, 45, 50), section(10, 45, 50), section(120, 10, 10)]
    body = occ.addThruSections(sections, makeRuled=True)
    bosses = [cylinder((0, y, z), (10, 0, 0), 11) for y, z in bolts]
    bosses += [cylinder((120, -18, 0), (0, 36, 0), 14)]
    holes = [cylinder((0, y, z), (10, 0, 0), 4.5) for y, z in bolts]
    holes += [cylinder((10, y, z), (110, 0, 0), 7) for y, z in bolts]
    holes += [cylinder((120, -18, 0), (0, 36, 0), 6)]
    volumes, _ = occ.cut(occ.fragment(body, bosses)[0], holes)
    occ.synchronize()

    *bosses, free = sorted((volume for _, volume in volumes), key=lambda v: occ.getMass(3, v))
    seats = [faces_within((-1, y - 12, z - 12), (1, y + 12, z + 12)) for y, z in bolts]
    bores = [faces_within((-1, y - 6, z - 6), (11, y + 6, z + 6)) for y, z in bolts]
    model.addPhysicalGroup(3, [free], name="free")
    model.addPhysicalGroup(3, bosses, name="bosses")
    model.addPhysicalGroup(2, np.concatenate(seats + bores), name="bolts")
    model.addPhysicalGroup(2, faces_within((113, -19, -7), (127, 19, 7)), name="pin")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 10)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


envelope = options.output / "envelope.msh"
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    write_envelope(envelope, size=1 / options.resolution)
MPI.COMM_WORLD.barrier()
# -

# ## The model
#
# Each bolt clamps its boss to the wall. The objective is the sum of the compliances of two load
# cases, $J = \sum_k \int_\text{pin} t_k \cdot u_k \, \mathrm{d}s$, in joules.


# +
def model(design):
    solid = dm.Elasticity(design, aluminium=dm.Isotropic(young=70e9, poisson=0.33))
    solid.fix("bolts")
    solid.load((0, 0, -5e3), on="pin", case="down")
    solid.load((0, 3e3, 0), on="pin", case="sideways")
    return solid.compliance(), [design.fraction("aluminium") <= 0.4]


# -

# ## Optimisation
#
# The run starts from the solid envelope, and keeps the bosses.

# +
result = dm.minimise(
    model,
    envelope,
    ["aluminium"],
    keep={"aluminium": "bosses"},
    min_thickness=0.008,
    max_iterations=options.max_iterations,
    output=options.output,
    resume=options.resume,
    overwrite=options.overwrite,
    checkpoint_every=options.checkpoint_every,
    pictures=options.pictures,
)
# -

# ## The part, and an independent check
#
# Slicers take STL to be in millimetres. The check meshes the part's own surface, and solves the
# same model there with quadratic elements and no cut cells.

result.write_stl(options.output / "bracket.stl", scale=1000)
check = result.check_fitted()
check.mesh.write(options.output / "bracket.msh")
if MPI.COMM_WORLD.rank == 0:
    print(check)
