"""One folder for each job, as plain functions: value, movement, profit, explain and check."""
