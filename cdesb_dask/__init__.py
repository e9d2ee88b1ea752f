"""Photometric redshift densities under selection bias, on Dask."""
