# SPDX-License-Identifier: MIT
"""The brightness and opacity of an image file's pixels, read by Pillow."""

import warnings
from pathlib import Path

import numpy as np

from dolfinx_multiphase.readers.files import optional

#: The distance transform takes about 60 bytes a pixel on each rank, and no mesh resolves as many.
MAX_PIXELS = 25_000_000


def read_pixels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the brightness and the opacity, from 0 to 1, by [row, column] as a viewer shows it."""
    remedy = "Run `pip install pillow`."
    Image, ImageOps = (
        optional(f"PIL.{name}", "Reading an image", remedy) for name in ("Image", "ImageOps")
    )
    too_large = f"{path} has over the limit of {MAX_PIXELS:,} pixels. Scale it down."
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as file,
        ):
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            image = ImageOps.exif_transpose(file)
    except Image.DecompressionBombError:
        raise ValueError(too_large) from None
    except (OSError, SyntaxError, ValueError) as error:  # Pillow's decoders raise all three.
        raise ValueError(
            f"{path} is truncated, or is not an image of pixels ({error}). Save it again as PNG."
        ) from None
    if image.mode[0] not in "IF":
        grey, alpha = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), 2, 0)
        return grey / 255, alpha / 255
    # Pillow would clip deeper pixels to eight bits, and not scale them.
    grey = np.asarray(image, float)
    if not np.isfinite(grey).all():
        raise ValueError(f"{path} has pixels that are not finite numbers. Fill them in.")
    alpha = 1.0 * (grey != image.info.get("transparency", np.nan))
    return (grey - grey.min()) / (np.ptp(grey) or 1), alpha
