"""Differentiable model-predictive control for systems on a 2D grid."""

import importlib
from typing import TYPE_CHECKING, Any

from ._api.cells import Layout, from_cells, split_tiles, stitch_tiles
from ._api.conditioning import condition_number
from ._api.dynamics import discretise, linearise
from ._api.functions import Implicit, RungeKutta
from ._api.grid_lq import GridLQ
from ._api.grid_nlp import GridNLP, NonlinearOutputs
from ._api.parts import Boundary, Bounds, Cost, Dynamics, Outputs, SharedInputs
from ._api.solution import Guess, Solution
from ._api.to_qp import QP
from ._api.weights import DiagonalWeight, FullWeight
from ._control.mpc import MPC, MPCState
from ._control.simulate import Rollout, simulate
from ._estimation.estimator import Estimate, Estimator
from ._estimation.state import EstimatorState
from ._io import load, save
from ._kkt.methods.auto import Auto
from ._kkt.methods.direct import Direct
from ._kkt.methods.feedback import Feedback
from ._kkt.methods.multigrid import Multigrid
from ._kkt.methods.nested_jacobi import NBJM, NestedJacobi
from ._kkt.methods.riccati import Riccati
from ._kkt.methods.schur import TimeLine
from ._kkt.methods.schwarz import Schwarz
from ._kkt.methods.spectral import Spectral
from ._kkt.options import PCG, Preconditioner, Solver
from ._nlp.loop import SQP
from ._ocp.results import RESULTS, result_names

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
    "Direct",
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
    "result_names",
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
