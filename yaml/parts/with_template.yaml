soblike.BBLikelihood:
  delensing: true
