"""The valuation: from batches of rows to the figures that are published."""
