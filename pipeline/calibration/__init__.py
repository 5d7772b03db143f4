"""Measuring what a threshold costs against the exact process."""
