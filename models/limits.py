"""The largest input that is accepted. docs/study-file.md lists the same figures."""

from thetasweep.models.errors import StudyError

FILE_BYTES = 2**23  # a study file
TABLE_BYTES = 2**30  # a CSV file
TABLE_CELLS = 2**27  # its lines × columns
EXPRESSION_CHARACTERS = 200_000
EXPRESSION_DEPTH = 100
EXPRESSION_NODES = 50_000  # with its observables written out
NAME_CHARACTERS = 200
SPECIES = 30_000
REACTIONS = 200_000
EVENTS = 10_000
CONTINUOUS = 10_000
PARAMETERS = 50_000
STOICHIOMETRY = 1_000_000
SITES = 2**24
REGIONS = 1_000
CHANNELS = 2**27  # sites × (reactions + 2 × axes × diffusing species); also sites × species
NODES = 2**21  # of a graph
EDGES = 2**23  # of a graph, as they are listed
NETWORK_BYTES = 2**27  # a GraphML or GEXF file
MATRIX_NODES = 2**12  # rows, or columns, of a matrix of edges
COPIES = 2**31 - 1  # of one species in one site
TIMES = 1_000_000
SWEEP_KEYS = 16
GRID_POINTS = 1_000_000
POINTS = 2**24  # grid points × rows of samples
REALISATIONS = 2**31 - 1
BINS = 2**24  # of a histogram or an occupancy
SEED = 2**53 - 1  # larger whole numbers do not survive JSON
MAX_EVENTS = 2**62
INPUT_ROWS = 1_000_000  # of one input's table, or of [data]
PARTICLES = 2**24
REPEATS = 10**9  # of one event in a run
HALTS = 1000  # event times in a row, with no firing between, from which their frequency is judged
PENDING = 2**26  # the most that `max_pending` may be
PATH_VALUES = 2**24  # steps × recorded species
START_COUNTS = 2**28  # that are read from a store to start from


def require(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        size = f"{amount:,}" if amount < 10**24 else "far too many"
        raise StudyError(f"{size} {what}, and the limit is {limit:,}")
