"""Internal. From a tally to figures, and from figures to a results folder."""
