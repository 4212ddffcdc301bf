"""Internal. The formula language: text is parsed, turned into a graph of nodes, and run as plain instructions."""
