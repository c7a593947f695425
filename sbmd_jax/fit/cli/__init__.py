"""`sbmd solve` and `sbmd predict`: a file in, a certified fit out, and that fit on new rows."""
