"""Ready-made problems: the paper's two cases, heat, and a spreading process."""

from ._heat import heat
from ._irrigation import irrigation
from ._mass_spring_damper import mass_spring_damper
from ._spreading import spreading

__all__ = ["heat", "irrigation", "mass_spring_damper", "spreading"]
