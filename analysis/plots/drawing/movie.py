"""Writing a figure's frames as a GIF, which browsers and notebooks play as it is."""

import math
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from thetasweep.analysis.plots.drawing.plot import Frames

MOST_FRAMES = 150
MOST_BYTES = 20_000_000
_MOST_PIXELS = 800_000  # of a frame, each a byte in memory
_DPI = 100
_SECONDS = 10  # that a movie lasts, if its frames can be shown at a speed between these two
_FASTEST, _SLOWEST = 0.06, 0.4
_LAST_FRAME = 1.0  # seconds, to mark where the loop starts again


def write_movie(figure: Figure, frames: Frames, path: Path, signature: str) -> None:
    images = _render(figure, frames)
    while True:
        step = 10 * round(100 * float(np.clip(_SECONDS / len(images), _FASTEST, _SLOWEST)))
        images[0].save(
            path,
            "GIF",
            save_all=True,
            append_images=images[1:],
            duration=[step] * (len(images) - 1) + [1000 * _LAST_FRAME],
            loop=0,
            comment=signature,
            optimize=False,
        )
        excess = path.stat().st_size / MOST_BYTES
        if excess <= 1 or len(images) <= 2:
            return
        images = [*images[: -1 : math.ceil(excess)], images[-1]][-(len(images) - 1) :]


def _render(figure: Figure, frames: Frames) -> list[Image.Image]:
    """Axes and words are drawn once, and only what moves is drawn over them for each frame."""
    width, height = figure.get_size_inches()
    figure.set_dpi(min(_DPI, int((_MOST_PIXELS / (width * height)) ** 0.5)))
    canvas = FigureCanvasAgg(figure)
    clock = figure.text(1 - 1.7 / width, 1 - 0.14 / height, "", va="top", size=12)
    for artist in (*frames.artists, clock):
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def picture(number: int) -> Image.Image:
        canvas.restore_region(background)
        frames.show(number)
        clock.set_text(frames.times[number])
        for artist in (*frames.artists, clock):
            figure.draw_artist(artist)
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    # One palette for all, or the colours would flicker. A colour bar puts every colour in a frame.
    palette = picture(len(frames.times) // 2).quantize(256, Image.Quantize.MAXCOVERAGE)
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[colours.min(axis=1) > 240] = 255  # the paper stays white
    palette.putpalette(colours.ravel().tolist())
    pictures = map(picture, range(len(frames.times)))
    return [each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures]
