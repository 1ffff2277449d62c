# The Hamimeche-Lewis likelihood in place of the Gaussian one.
likelihood: !defaults [parts/likelihood, parts/hamimeche_lewis]
theory: !defaults [parts/theory]
sampler: !defaults [parts/mcmc]
output: chains/hamimeche_lewis
