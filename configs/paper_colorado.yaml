# For scripts/reproduce_colorado.py.
study:
  period: 12
  test_steps: 24
  distances: raw # degrees, as in the paper
  starts: 5
  tolerance: 1.0e-7
  grid:
    alpha: [0.1, 1, 10]
    noise: [100, 500]
    delta: [500, 5000]
    c: [0.2, 0.6]
    ratio: [0.02, 0.06]
    theta: [0.2, 2]
    sigma: [3, 100, 10000]
paper:
  te2:
    mlm: {cost: 1.8876e+6, fit: 28.25, worst: -8.31, delta: 4637.7, noise: 173.0302, alpha: 0.1303, c: 0.3834, h: 109.4592, theta: 0.0663}
    gcv: {cost: 242.3078, fit: 25.66, worst: -11.24, delta: 9341.0, noise: 173.0302, alpha: 0.1373, c: 0.5345, h: 93.4106, theta: 0.1136}
    sure: {cost: 9.8970e+7, fit: 25.66, worst: -11.24, delta: 9277.3, noise: 173.0302, alpha: 0.1376, c: 0.5346, h: 92.7727, theta: 0.0562}
  pd:
    mlm: {cost: 2.0311e+6, fit: -27.54, worst: -47.39, delta: 361.7502, sigma: 2.2946, noise: 501.5663, alpha: 8.0899}
    gcv: {cost: 508.7996, fit: -47.56, worst: -166.35, delta: 9.0237e+8, sigma: 1.1407e+7, noise: 501.5655, alpha: 2.5726}
    sure: {cost: 2.2675e+8, fit: -47.38, worst: -165.38, delta: 5.0370e+8, sigma: 6.8254e+6, noise: 501.5655, alpha: 2.8876}
