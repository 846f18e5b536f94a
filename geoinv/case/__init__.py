"""From a case file, or a shipped experiment, to a problem, an objective and a method."""
