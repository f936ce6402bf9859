"""Array routines that know nothing of trials."""
