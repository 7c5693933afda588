"""Ready-made problems: the paper's two cases, heat, spreading, networks, and nonlinear ones."""

from ._building import building
from ._epidemic import epidemic
from ._heat import heat
from ._irrigation import irrigation
from ._mass_spring_damper import mass_spring_damper
from ._pendulums import pendulums
from ._power_grid import power_grid
from ._spreading import spreading
from ._storage import storage
from ._traffic import traffic
from ._wildfire import wildfire

__all__ = [
    "building",
    "epidemic",
    "heat",
    "irrigation",
    "mass_spring_damper",
    "pendulums",
    "power_grid",
    "spreading",
    "storage",
    "traffic",
    "wildfire",
]
