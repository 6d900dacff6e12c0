"""From measurements to a fit that is ready to run: one planner for each kind of recording."""
