"""Differentiable model-predictive control for systems on a 2D grid."""

from ._discretise import discretise
from ._grid_lq import GridLQ
from ._linear.auto import Auto
from ._linear.feedback import Feedback
from ._linear.method import Preconditioner, Solver
from ._linear.nested_jacobi import NestedJacobi
from ._linear.riccati import Riccati
from ._linear.solvers import NBJM, PCG
from ._linear.spectral import Spectral
from ._linear.time_line import TimeLine
from ._problem.parts import Boundary, Bounds, Cost, Dynamics
from ._results import RESULTS
from ._solution import Solution

# isort: split
from . import models
