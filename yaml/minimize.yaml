# The posterior maximum, written to chains/minimize.minimum.txt.
likelihood: !defaults [parts/likelihood]
theory: !defaults [parts/theory]
sampler:
  minimize:
    override_bobyqa: {rhoend: 0.001}
output: chains/minimize
