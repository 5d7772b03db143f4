"""How every figure looks. One Θ has one colour and one marker, whatever it is drawn beside."""

import math
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex, to_rgb

# Colours from the palettes of Okabe and Ito and of Paul Tol, which colour-blind readers can
# tell apart. The markers say the same again.
_THETAS = {
    0: ("#D55E00", "s"),
    1: ("#E69F00", "v"),
    2: ("#CC79A7", "D"),
    3: ("#AA4499", "H"),
    5: ("#0072B2", "^"),
    10: ("#009E73", "P"),
    20: ("#56B4E9", "X"),
    30: ("#332288", "*"),
    50: ("#882255", "<"),
    100: ("#999933", ">"),
    300: ("#661100", "h"),
    1000: ("#888888", "p"),
}
_EXACT = ("#1A1A1A", "o")
_OTHER_MARKERS = "hd*H"

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
COLOUR_MAP = "viridis"
MUTED = "#5F6670"

_SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelsize": 10.5,
    "axes.prop_cycle": f"cycler(color={list(PALETTE)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "errorbar.capsize": 2.5,
    "figure.constrained_layout.use": True,
    "figure.facecolor": "white",
    "font.size": 10,
    "grid.color": "#E7E9EC",
    "image.cmap": COLOUR_MAP,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 5,
    "savefig.dpi": 160,
    "text.parse_math": True,
    "text.usetex": False,
    "xtick.color": MUTED,
    "xtick.labelcolor": "#1A1A1A",
    "ytick.color": MUTED,
    "ytick.labelcolor": "#1A1A1A",
}


def figure_style() -> AbstractContextManager[None]:
    """A context in which Matplotlib draws as thetasweep does."""
    return mpl.rc_context(_SETTINGS)


def theta_colour(theta: float) -> str:
    """Black for the exact model. A Θ between two of 0, 1, 2, 3, 5, 10... blends their colours."""
    if math.isinf(theta):
        return _EXACT[0]
    channels = np.array([to_rgb(colour) for colour, _ in _THETAS.values()]).T
    red, green, blue = (np.interp(np.log1p(theta), np.log1p(list(_THETAS)), c) for c in channels)
    return to_hex((red, green, blue)).upper()


def theta_label(theta: float) -> str:
    return "exact" if math.isinf(theta) else f"Θ = {float(theta):g}"


def theta_style(theta: float) -> dict[str, Any]:
    """The `color`, `marker` and `label` of one Θ, as keywords for Matplotlib."""
    theta = float(theta)
    if math.isinf(theta):
        marker = _EXACT[1]
    elif theta in _THETAS:
        marker = _THETAS[int(theta)][1]
    else:
        marker = _OTHER_MARKERS[int(theta) % len(_OTHER_MARKERS)]
    return {"color": theta_colour(theta), "marker": marker, "label": theta_label(theta)}


def literal(text: object) -> str:
    """A user's text, such that Matplotlib draws it as it is and never as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
