"""What the tutorial of a nucleus says is so."""

import math

import numpy as np
import pytest
import tifffile
from scipy.special import elliprg
from support.manual.pages import ROOT
from support.theory import assert_mean
from support.tutorials import follow

import thetasweep as ts

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")


def drawn_labels():
    """studies/nucleus-labels.tif: a lobed cell, and an ellipsoid of 1.9 × 2.4 × 3 µm in it."""
    page, row, column = np.indices((14, 26, 36)) * 0.5
    across, along = (row - 6.3) / 5.1, (column - 8.8) / 7.2
    outline = 1 + 0.12 * np.cos(3 * np.arctan2(across, along) + 0.6)
    cell = ((page - 3.2) / 2.9) ** 2 + (across**2 + along**2) / outline**2 <= 1
    nucleus = ((page - 3.2) / 1.9) ** 2 + ((row - 6.1) / 2.4) ** 2 + ((column - 9.1) / 3) ** 2 <= 1
    return cell.astype(np.uint8) + nucleus


@pytest.mark.long
def test_the_nucleus_fills_nearly_as_a_compartment_with_the_ellipsoids_area(tmp_path):
    assert np.array_equal(tifffile.imread(ROOT / "studies" / "nucleus-labels.tif"), drawn_labels())
    names = follow("nucleus", tmp_path, ["run.realisations=8"])
    area = 4 * math.pi * 1.9 * 2.4 * 3 * elliprg(1.9**-2, 2.4**-2, 3**-2)
    assert (area, names["area"]) == pytest.approx((73.9, 73.8), abs=0.05)

    mean = ts.mean_field(ts.load(ROOT / "studies" / "nucleus.toml"))
    nuclear = (mean.counts * mean.nucleus).sum(["species", "x", "y", "z"])
    assert_mean(names["ds"].nuclear.sel(time=[60, 75, 120]), nuclear.sel(time=[60, 75, 120]).values)
    lag = 1 - nuclear[1:] / names["mixed"][1:]
    assert 0 < lag.min() <= lag.max() < 0.06
