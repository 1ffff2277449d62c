"""The telescopes: instrument tables, noise, footprints and pixel weights."""
