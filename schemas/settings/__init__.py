"""Internal. The run file, a module for each section."""
