# Reweights the chain of joint_emulated.yaml with CAMB itself, to chains/joint_emulated.post.camb.
output: chains/joint_emulated
post:
  suffix: camb
  skip: 0.3
  # Each sample that is kept costs a run of CAMB.
  thin: 100
  remove:
    likelihood: [soblike.BBLikelihood]
  add:
    theory:
      soblike.EmulatedCMB:
        exact: true
    # Cobaya does not remember a likelihood's options, so they must be those of the chain.
    likelihood: !defaults [parts/likelihood]
