# The public names. Type checkers read this list, and so does __init__.py.

from . import analysis as analysis
from .analysis.likelihoods import likelihood as likelihood
from .analysis.master_equation import master_equation as master_equation
from .analysis.mean_field import mean_field as mean_field
from .analysis.sensitivities import sensitivity as sensitivity
from .api import load as load
from .api import run as run
from .calibration import calibrate as calibrate
from .models.description.condition import Condition as Condition
from .models.description.continuous import Continuous as Continuous
from .models.description.event import Event as Event
from .models.description.event import Repeat as Repeat
from .models.description.input_table import InputTable as InputTable
from .models.description.outputs.at_times import Firings as Firings
from .models.description.outputs.at_times import Histogram as Histogram
from .models.description.outputs.at_times import WaveSpeed as WaveSpeed
from .models.description.outputs.data import Data as Data
from .models.description.outputs.rare import Rare as Rare
from .models.description.outputs.whole_run import FirstPassage as FirstPassage
from .models.description.outputs.whole_run import Occupancy as Occupancy
from .models.description.outputs.whole_run import Path as Path
from .models.description.outputs.whole_run import TimeAverage as TimeAverage
from .models.description.precision import Precision as Precision
from .models.description.reaction import Reaction as Reaction
from .models.description.record import Record as Record
from .models.description.run import Run as Run
from .models.description.species import Hold as Hold
from .models.description.species import Species as Species
from .models.description.species import Transport as Transport
from .models.description.start import Start as Start
from .models.description.sweep import Samples as Samples
from .models.errors import StudyError as StudyError
from .models.errors import StudyWarning as StudyWarning
from .models.model import Model as Model
from .models.space.graph import Graph as Graph
from .models.space.lattice import Lattice as Lattice
from .models.space.regions import ImageRegion as ImageRegion
from .models.space.regions import SurfaceOf as SurfaceOf
from .models.study import Study as Study
from .pipeline.errors import RunError as RunError
from .pipeline.store.open import open as open

__version__: str
