# The main job: r and the foregrounds, with the lensing template.
likelihood: !defaults [parts/likelihood, parts/with_template]
theory: !defaults [parts/theory]
sampler: !defaults [parts/mcmc]
output: chains/delensing
