"""Ready-made problems: the paper's two cases, heat, a spreading process, and two networks."""

from ._building import building
from ._heat import heat
from ._irrigation import irrigation
from ._mass_spring_damper import mass_spring_damper
from ._spreading import spreading
from ._storage import storage

__all__ = ["building", "heat", "irrigation", "mass_spring_damper", "spreading", "storage"]
