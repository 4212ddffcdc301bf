from pipelines.flows.schedule.flow import scheduled_valuation

__all__ = ["scheduled_valuation"]
