"""Where deployments that are already stored in Prefect look for these flows."""

from pipelines.flows import analyse_movement, profit_test_portfolio

__all__ = ["analyse_movement", "profit_test_portfolio"]
