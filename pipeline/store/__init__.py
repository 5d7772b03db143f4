"""A result on a disk or in a bucket."""
