"""Mending what an instrument does to its data, before any fit."""
