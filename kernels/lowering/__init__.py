"""Turn a study into tables and buffers, and label the results, in plain Python."""
