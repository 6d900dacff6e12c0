"""For each kind of dense field: how it is solved for, and how it is read."""
