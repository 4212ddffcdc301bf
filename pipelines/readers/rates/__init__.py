"""What tables, curves and scenarios share: finding columns of rates in a sheet, choosing one, and its unit."""
