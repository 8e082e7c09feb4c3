# SPDX-License-Identifier: MIT
"""The steps from cut regions to a fitted mesh, which work on plain arrays on one rank."""
