# Reweights the chain of joint_emulated.yaml with CAMB itself, to chains/joint_emulated.post.camb.
output: chains/joint_emulated
post:
  suffix: camb
  skip: 0.3
  # Each sample that is kept costs a run of CAMB.
  thin: 50
  remove:
    theory:
      soblike.EmulatedCMB:
  add:
    prior:
      # CAMB takes no negative r.
      positive_r: "lambda r: 0.0 if r >= 0 else -np.inf"
    theory:
      camb:
        extra_args: {nt: 0, mnu: 0.06}
    # List every likelihood of the chain. Each keeps its options.
    likelihood:
      soblike.BBLikelihood:
