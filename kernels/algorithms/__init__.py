"""The ways to sample the process. Each has a folder, and a state of its own."""

from thetasweep.kernels.algorithms.coupled import COUPLED
from thetasweep.kernels.algorithms.direct import DIRECT
from thetasweep.kernels.algorithms.leaping import LEAPING, LEAPING_IN_LANES
from thetasweep.kernels.algorithms.rejection import REJECTION
from thetasweep.kernels.algorithms.splitting import SPLITTING

# A study gets the first that serves its method and fits its model.
ALGORITHMS = [COUPLED, SPLITTING, DIRECT, REJECTION, LEAPING_IN_LANES, LEAPING]
