"""Media that vary along one axis: plane waves on layers, and the modes of guides."""
