"""Reference distributions and multiplicity."""
