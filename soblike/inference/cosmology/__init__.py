"""The theories of the CMB: a fixed one, an emulator of CAMB, and what CLASS needs."""
