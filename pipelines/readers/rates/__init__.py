"""Internal. What tables, curves and scenarios share: finding a run of rates in a sheet, and its unit."""
