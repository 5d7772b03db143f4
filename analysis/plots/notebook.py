"""Results that show as pictures at the end of a notebook's cell, with or without pyplot."""

import base64
import html
import io
from pathlib import Path

from matplotlib.figure import Figure

_SHOWN = 3  # of several files
_MOST_BYTES = 2_000_000  # of one, since a notebook keeps a copy


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


class Pictures(list[Path]):
    """The paths of some figures. A notebook shows the first few, and lists them all."""

    def _repr_html_(self) -> str:
        small = [path for path in self if path.is_file() and path.stat().st_size <= _MOST_BYTES]
        listed = html.escape("\n".join(map(str, self)))
        return f"{''.join(map(_image, small[:_SHOWN]))}<pre>{listed}</pre>"


def _image(path: Path) -> str:
    source = f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
    style = "display: block; max-width: min(100%, 50em)"
    return f'<img alt="{html.escape(path.name)}" style="{style}" src="{source}">'
