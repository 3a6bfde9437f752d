"""Pictures carried inside the document, as data addresses."""

import base64
import io
import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

from PIL import Image

IMAGE_TYPES = {
    ".svg": "image/svg+xml",
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".gif": "image/gif",
    ".webp": "image/webp",
}
POINTS_PER_PIXEL = 0.75


def data_address(content: bytes, mime: str) -> str:
    """The ``data:`` address of some bytes."""
    return f"data:{mime};base64,{base64.b64encode(content).decode('ascii')}"


def file_address(path: Path) -> str | None:
    """The ``data:`` address of a picture file, or None if there is no such picture."""
    mime = IMAGE_TYPES.get(path.suffix.lower())
    try:
        return data_address(path.read_bytes(), mime) if mime else None
    except OSError:
        return None


def decode(address: str) -> tuple[bytes, str] | None:
    """The bytes and file suffix behind a ``data:`` address, or None if it is not a picture."""
    header, _, payload = address.partition(",")
    mime = header.removeprefix("data:").split(";")[0]
    suffix = next((suffix for suffix, known in IMAGE_TYPES.items() if known == mime), None)
    if suffix is None:
        return None
    try:
        content = unquote_to_bytes(payload)
        content = base64.b64decode(content) if header.endswith(";base64") else content
        if suffix != ".svg":
            suffix = "." + str(Image.open(io.BytesIO(content)).format).lower()
    except (ValueError, OSError):
        return None
    return content, suffix


def natural_size(content: bytes, suffix: str) -> tuple[float, float]:
    """Width and height in points, as a browser would show the picture."""
    if suffix != ".svg":
        width, height = Image.open(io.BytesIO(content)).size
        return width * POINTS_PER_PIXEL, height * POINTS_PER_PIXEL
    opening = re.search(rb"<svg[^>]*>", content)
    sides = []
    for side in (b"width", b"height"):
        found = re.search(rb"\s%s=[\"']([\d.]+)(pt)?" % side, opening[0] if opening else b"")
        sides.append(float(found[1]) * (1 if found[2] else POINTS_PER_PIXEL) if found else 400.0)
    return sides[0], sides[1]
