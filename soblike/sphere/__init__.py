"""Pixel grids and spherical harmonics; every transform goes through ducc0."""
