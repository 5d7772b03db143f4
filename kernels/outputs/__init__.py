"""Fill what is recorded."""
