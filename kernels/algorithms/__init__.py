"""The ways to sample the process. Each has a folder, and a state of its own."""

from thetasweep.kernels.algorithms.direct import LANES
from thetasweep.kernels.algorithms.leaping import LEAPING, LEAPING_LANES
from thetasweep.kernels.algorithms.splitting import SPLITTING
from thetasweep.kernels.algorithms.thinning import THINNING

# A study gets the first that serves its method and fits its model.
ALGORITHMS = [SPLITTING, LANES, THINNING, LEAPING_LANES, LEAPING]
