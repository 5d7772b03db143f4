"""The files and parameters that the pieces in docs/study-file.md name."""

from pathlib import Path

import numpy as np

np.save("start.npy", np.arange(12))
np.save("porosity.npy", np.linspace(0.1, 1, 12))
Path("prior.csv").write_text("k\n1\n2\n")
context = {"parameters": {"capacity": 100}}
