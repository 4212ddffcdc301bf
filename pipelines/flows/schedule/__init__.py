"""Internal. A valuation as a scheduled Prefect deployment."""
