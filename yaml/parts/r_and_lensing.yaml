r:
  prior: {min: -0.1, max: 0.1}
  ref: {dist: norm, loc: 0, scale: 0.001}
  proposal: 0.001
  latex: r
A_L:
  prior: {min: 0.5, max: 1.5}
  ref: {dist: norm, loc: 1, scale: 0.02}
  proposal: 0.02
