"""`sbmd study`: many seeds of a method, against its bounds."""
