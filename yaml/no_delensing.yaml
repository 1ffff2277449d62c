# The six bands alone, without the lensing template.
likelihood: !defaults [parts/likelihood, parts/without_template]
theory: !defaults [parts/theory]
sampler: !defaults [parts/mcmc]
output: chains/no_delensing
