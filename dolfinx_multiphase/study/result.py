# SPDX-License-Identifier: MIT
"""What :func:`minimise` returns."""

from dataclasses import dataclass, field

from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.optimise import Step
from dolfinx_multiphase.study.check import Check


@dataclass(frozen=True)
class Result:
    """The best design that :func:`minimise` checked.

    Attributes:
        status: ``"converged"`` only if the finer mesh agreed, the constraints hold there, and the
            objective had stopped falling. Otherwise ``"unresolved"``, ``"constraints_unmet"``,
            ``"stalled"``, ``"max_iterations"`` or ``"terminated"``.
        message: The same in a sentence, with what is wrong and where.
        objective: The objective on the finer mesh of the check.
        constraints: The constraints' values there. An inequality holds unless it is positive.
        design: The design, on the mesh on which it was optimised.
        check: The check, or None if the run was terminated. The values are then unchecked.
        history: Every step, through all the meshes.
    """

    status: str
    message: str
    objective: float
    constraints: list[float]
    design: Design = field(repr=False)
    check: Check | None = field(repr=False)
    history: list[Step] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the status is ``"converged"``."""
        return self.status == "converged"
