"""Internal. Market values: the mean of a projection over risk-neutral paths of the funds and the short rate."""
