"""Fitting a medium to measurements."""
