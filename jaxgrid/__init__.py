"""Differentiable model-predictive control for systems on a 2D grid."""

import importlib
from typing import TYPE_CHECKING, Any

from ._building.cells import Layout, from_cells
from ._building.discretise import discretise
from ._building.linearise import linearise
from ._building.storage import load, save
from ._building.tiles import split_tiles, stitch_tiles
from ._building.weights import DiagonalWeight, FullWeight
from ._control.mpc import MPC, MPCState
from ._control.simulate import Rollout, simulate
from ._estimation.estimator import Estimate, Estimator
from ._estimation.state import EstimatorState
from ._linear.method import Preconditioner, Solver
from ._lq.conditioning import condition_number
from ._lq.grid_lq import GridLQ
from ._lq.guess import Guess
from ._lq.qp import QP
from ._lq.solution import Solution
from ._methods.auto import Auto
from ._methods.feedback import Feedback
from ._methods.multigrid import Multigrid
from ._methods.nested_jacobi import NestedJacobi
from ._methods.riccati import Riccati
from ._methods.schwarz import Schwarz
from ._methods.solvers import NBJM, PCG
from ._methods.spectral import Spectral
from ._methods.time_line import TimeLine
from ._nonlinear.grid_nlp import GridNLP
from ._nonlinear.outputs import NonlinearOutputs
from ._nonlinear.runge_kutta import RungeKutta
from ._nonlinear.sqp import SQP
from ._nonlinear.theta import Implicit
from ._problem.parts import Boundary, Bounds, Cost, Dynamics, Outputs
from ._problem.results import RESULTS
from ._problem.shared import SharedInputs

# The models are built from the names above.
# isort: split
from . import models

if TYPE_CHECKING:
    from . import plot as plot

__all__ = [
    "MPC",
    "NBJM",
    "PCG",
    "QP",
    "RESULTS",
    "SQP",
    "Auto",
    "Boundary",
    "Bounds",
    "Cost",
    "DiagonalWeight",
    "Dynamics",
    "Estimate",
    "Estimator",
    "EstimatorState",
    "Feedback",
    "FullWeight",
    "GridLQ",
    "GridNLP",
    "Guess",
    "Implicit",
    "Layout",
    "MPCState",
    "Multigrid",
    "NestedJacobi",
    "NonlinearOutputs",
    "Outputs",
    "Preconditioner",
    "Riccati",
    "Rollout",
    "RungeKutta",
    "Schwarz",
    "SharedInputs",
    "Solution",
    "Solver",
    "Spectral",
    "TimeLine",
    "condition_number",
    "discretise",
    "from_cells",
    "linearise",
    "load",
    "models",
    "save",
    "simulate",
    "split_tiles",
    "stitch_tiles",
]


def __getattr__(name: str) -> Any:
    # Matplotlib is optional, so `jg.plot` is imported on first use.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module 'jaxgrid' has no attribute {name!r}")
