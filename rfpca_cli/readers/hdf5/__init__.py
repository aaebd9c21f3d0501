"""The reader of HDF5, NeXus, netCDF-4 and MATLAB 7.3."""
