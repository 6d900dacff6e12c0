"""The optimiser for a sinogram, which steps on a few views at a time."""
