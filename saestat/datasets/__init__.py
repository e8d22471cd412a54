"""Two small published data sets, and two synthetic surveys with their populations."""

from ._health import make_health_survey
from ._published import load_corn, load_milk
from ._synthetic import make_survey

__all__ = ["load_corn", "load_milk", "make_health_survey", "make_survey"]
