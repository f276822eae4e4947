"""Files to data frames. `reader.py` tells the format; text and workbooks become a `Sheet`, which is then typed."""
