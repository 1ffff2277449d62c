soblike.BBLikelihood:
  delensing: false
