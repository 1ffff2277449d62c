# Spatially varying spectral indices, through the moment expansion.
likelihood: !defaults [parts/likelihood]
theory: !defaults [parts/theory, parts/moments]
sampler: !defaults [parts/mcmc]
output: chains/moments
