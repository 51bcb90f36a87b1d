"""The regression application: a loss of Xw + b, row by row, plus a penalty on w."""
