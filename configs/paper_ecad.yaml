# For scripts/reproduce_ghcn.py, on ECA&D (see scripts/convert_ecad.py): forecast 2018.
# Only the best point of the grid is refined, to suit two cores; the paper refines five.
study:
  period: 365.3
  test_steps: 365
  starts: 1
  tolerance: 1.0e-4
  grid:
    alpha: [100, 1000]
    noise: [1]
    delta: [100, 1000]
    c: [0.3]
    ratio: [0.03]
    theta: [2]
    sigma: [30, 3000]
