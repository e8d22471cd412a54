"""Small area estimation in the style of statsmodels."""

from . import datasets, exceptions, simulation
from ._core.comparison import compare
from ._core.estimates import AreaEstimates
from ._core.results import SmallAreaResults
from ._core.selection import Selection, select
from ._diagnostics.table import Diagnostics
from ._inference.hypothesis_test import HypothesisTest
from ._report.compare import Comparison
from ._saving.codec import _restore as _restore
from ._saving.codec import load
from ._saving.format1 import alias_moved_modules as _alias_moved_modules
from .area._fay_herriot.model import FayHerriot
from .area._fay_herriot.results import FayHerriotResults
from .area._spatial.model import SpatialFayHerriot
from .area._spatial.results import SpatialFayHerriotResults
from .area._temporal.model import TemporalFayHerriot
from .area._temporal.results import TemporalFayHerriotResults
from .exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    FormatError,
    InferenceWarning,
    InputError,
    MissingDataError,
    SaestatWarning,
)
from .survey._design import SurveyDesign
from .survey._direct import direct_estimates
from .survey._smoothing.api import smooth_variances
from .survey._weight_sharing.api import SharedWeights, share_weights
from .unit._ebp.model import EBP
from .unit._ebp.results import EBPResults
from .unit._informative.model import InformativeEBLUP
from .unit._informative.results import InformativeEBLUPResults
from .unit._linear.model import NestedErrorEBLUP, PseudoEBLUP, TwoLevelModel
from .unit._linear.results import (
    NestedErrorResults,
    PseudoEBLUPResults,
    TwoLevelResults,
    UnitResults,
)
from .unit._rates.model import BinomialEBP, PoissonEBP
from .unit._rates.results import BinomialEBPResults, PoissonEBPResults, RateResults
from .unit._robust.model import MQuantile, RobustEBLUP
from .unit._robust.results import MQuantileResults, RobustEBLUPResults
from .unit._spline.model import SplineEBLUP
from .unit._spline.results import SplineEBLUPResults

_alias_moved_modules()

__version__ = "0.1.0"

__all__ = [
    "EBP",
    "AreaEstimates",
    "BinomialEBP",
    "BinomialEBPResults",
    "BoundaryWarning",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "Diagnostics",
    "EBPResults",
    "FayHerriot",
    "FayHerriotResults",
    "FormatError",
    "HypothesisTest",
    "InferenceWarning",
    "InformativeEBLUP",
    "InformativeEBLUPResults",
    "InputError",
    "MQuantile",
    "MQuantileResults",
    "MissingDataError",
    "NestedErrorEBLUP",
    "NestedErrorResults",
    "PoissonEBP",
    "PoissonEBPResults",
    "PseudoEBLUP",
    "PseudoEBLUPResults",
    "RateResults",
    "RobustEBLUP",
    "RobustEBLUPResults",
    "SaestatWarning",
    "Selection",
    "SharedWeights",
    "SmallAreaResults",
    "SpatialFayHerriot",
    "SpatialFayHerriotResults",
    "SplineEBLUP",
    "SplineEBLUPResults",
    "SurveyDesign",
    "TemporalFayHerriot",
    "TemporalFayHerriotResults",
    "TwoLevelModel",
    "TwoLevelResults",
    "UnitResults",
    "compare",
    "datasets",
    "direct_estimates",
    "exceptions",
    "load",
    "select",
    "share_weights",
    "simulation",
    "smooth_variances",
]
