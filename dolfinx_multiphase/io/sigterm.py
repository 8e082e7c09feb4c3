# SPDX-License-Identifier: MIT
"""The former home of :class:`dolfinx_multiphase.sigterm.Sigterm`."""

from dolfinx_multiphase.sigterm import Sigterm

__all__ = ["Sigterm"]
