# The moment expansion with a Jeffreys prior on its amplitudes.
likelihood: !defaults [parts/likelihood]
theory: !defaults [parts/theory, parts/moments, parts/jeffreys]
sampler: !defaults [parts/mcmc]
output: chains/jeffreys
