"""From a data frame to clean arrays."""
