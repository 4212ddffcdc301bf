"""All that knows Prefect."""

from pipelines.flows.analysis import analyse_movement, profit_test_portfolio
from pipelines.flows.value import value_portfolio

__all__ = ["analyse_movement", "profit_test_portfolio", "value_portfolio"]
