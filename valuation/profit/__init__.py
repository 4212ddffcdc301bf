"""Internal. Profit testing: the profit that emerges each year when experience meets the reserves."""

from valuation.profit.measures import ProfitTest
from valuation.profit.policy import profit_test

__all__ = ["ProfitTest", "profit_test"]
