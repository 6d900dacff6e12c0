"""A problem as equations. Each kind of system is a folder, and `discretise` chooses among them."""
