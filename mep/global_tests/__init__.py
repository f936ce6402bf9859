"""The global tests, one family a file: arrays in, arrays out, with leading batch axes."""
