"""Read files into data frames.

`reader.py` tells the format. Text files and workbooks become a `Sheet` of text cells, whose columns are then typed.
"""
