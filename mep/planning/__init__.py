"""Designs, power, sample size and simulation."""
