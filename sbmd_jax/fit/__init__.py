"""The fitter: files and arrays in, certified fits out. It never calls the kernel."""
