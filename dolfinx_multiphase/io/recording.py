# SPDX-License-Identifier: MIT
"""Running an optimiser with its results kept in a folder, from which it can resume."""

import csv
import importlib.util
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from dolfinx_multiphase.geometry import Region
from dolfinx_multiphase.io.checkpoint import load_checkpoint, save_checkpoint
from dolfinx_multiphase.io.files import replacing
from dolfinx_multiphase.io.paraview import ParaViewWriter
from dolfinx_multiphase.io.plots import plot_design, plot_history
from dolfinx_multiphase.io.sigterm import Sigterm
from dolfinx_multiphase.optimise import Optimiser, Step
from dolfinx_multiphase.parallel import collective

_CHECKPOINT, _HISTORY, _PICTURES = "checkpoint.dmc", "history.csv", ("design.png", "history.png")


def _write_history(comm: MPI.Comm, path: Path, history: list[Step]) -> None:
    with collective(comm):
        if comm.rank == 0:
            rows = [step.row() for step in history]
            with replacing(path) as temporary, temporary.open("w", newline="") as file:
                writer = csv.DictWriter(file, list({name: 0 for row in rows for name in row}))
                writer.writeheader()
                writer.writerows(rows)


def _has_checkpoint(folder: Path, series: list[str], resume: bool, overwrite: bool) -> bool:
    """Say whether to continue from a checkpoint, or refuse to lose earlier results."""
    if resume and (folder / _CHECKPOINT).exists():
        return True
    found = [
        name for name in (_CHECKPOINT, _HISTORY, *_PICTURES, *series) if (folder / name).exists()
    ]
    if found and not overwrite:
        advice = "It has no checkpoint to resume from." if resume else "Use --resume to continue."
        raise FileExistsError(
            f"{folder} already holds results ({found[0]}). {advice} "
            "To start again, choose another --output folder or pass --overwrite."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name in reversed(found):
        (folder / name).unlink()
    return False


def record(
    optimiser: Optimiser,
    output: str | os.PathLike,
    phases: Mapping[str, Region],
    fields: Mapping[str, Mapping[str, fem.Function]] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    every: int = 10,
) -> Iterator[Step]:
    """Iterate over an optimiser, and keep its results in a folder. Collective.

    Each step replaces ``checkpoint.dmc`` and ``history.csv``. The last also draws ``design.png``
    and ``history.png``, if Matplotlib is installed. SIGTERM ends the loop after the current step,
    with the optimiser's status ``"terminated"``.

    Args:
        optimiser: The optimiser.
        output: The folder.
        phases: The regions to draw, by name. Each gets a ParaView series ``<name>.pvd``.
        fields: For any of those names, the functions to put in its series.
        resume: Whether to continue from the folder's checkpoint. An empty folder starts anew.
        overwrite: Whether earlier results may be replaced.
        every: The number of iterations between entries of the series. The last is always written.

    Raises:
        FileExistsError: If the folder holds results, and neither of the two flags is set.
    """
    folder, fields = Path(output), fields or {}
    comm = optimiser.level_sets[0].function_space.mesh.comm
    if not phases or set(fields) - set(phases) or every < 1:
        raise ValueError("Name at least one phase, key the fields by phase, and keep every >= 1.")
    series, resumed = [f"{name}.pvd" for name in phases], False
    with collective(comm):
        if comm.rank == 0:
            resumed = _has_checkpoint(folder, series, resume, overwrite)
    if resumed := comm.bcast(resumed):
        optimiser.restore(load_checkpoint(folder / _CHECKPOINT, optimiser.level_sets))
    writers = [
        ParaViewWriter(
            folder / file, region, fields.get(name), resume=resumed, overwrite=not resumed
        )
        for file, (name, region) in zip(series, phases.items())
    ]

    with Sigterm() as sigterm:
        for step in optimiser:
            save_checkpoint(folder / _CHECKPOINT, optimiser.level_sets, optimiser.state())
            _write_history(comm, folder / _HISTORY, optimiser.history)
            for writer in writers if step.iteration % every == 0 else ():
                writer.write(step.iteration)
            with sigterm.released():
                yield step
            if sigterm.take(comm):
                optimiser.stop("terminated", f"Terminated, with iteration {step.iteration} saved.")
        _write_history(comm, folder / _HISTORY, optimiser.history)
        for writer in writers:
            writer.write(optimiser.history[-1].iteration)
        if comm.allreduce(importlib.util.find_spec("matplotlib") is not None, op=MPI.LAND):
            plot_design(phases, folder / _PICTURES[0])
            plot_history(
                [step.row() for step in optimiser.history], folder / _PICTURES[1], comm=comm
            )
