"""From a run file to a valid book and basis."""
