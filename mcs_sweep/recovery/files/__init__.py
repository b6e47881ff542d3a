"""A user's measurements in files. `reading.read_files` ties these parts together.

hints.py        the command's options
cells.py        a text file, workbook or Parquet file as cells
sheet.py        which lines of those are headings, and which are data
summaries.py    which rows and columns are totals, means and the like
lists.py        a sheet as a list of (row, column, value)
tables.py       a sheet as a table: its labels and its numbers
formats.py      the files of NumPy, MATLAB, HDF5, netCDF and Matrix Market as named arrays
variables.py    finding and loading such arrays
pairs.py        which two of them are A and y
writing.py      the result, back into a file
"""
