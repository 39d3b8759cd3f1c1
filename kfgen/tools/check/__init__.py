"""Whether a filter's errors are as large, and as random, as it says they are."""

from kfgen.tools.check.comparison import Comparison
from kfgen.tools.check.monte_carlo import check_simulated
from kfgen.tools.check.readings import check_readings
from kfgen.tools.check.report import Report
from kfgen.tools.check.trials import Experiment

__all__ = ["Comparison", "Experiment", "Report", "check_readings", "check_simulated"]
