from . import ensemble as ensemble
from . import guarded_map as guarded_map
from . import jit as jit
from . import models as models
