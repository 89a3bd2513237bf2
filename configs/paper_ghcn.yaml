# For scripts/reproduce_ghcn.py, on a GHCN-Daily download: the paper's span and selection.
read: {value: TAVG, start: "1999-10-28", end: "2018-10-27"}
select: {count: 4000, limit: 80}
study:
  period: 365.3
  test_steps: 365
  starts: 5
  tolerance: 1.0e-6
  grid:
    alpha: [100, 1000]
    noise: [1, 3]
    delta: [100, 1000]
    c: [0.3]
    ratio: [0.02, 0.06]
    theta: [2, 20]
    sigma: [30, 3000]
paper:
  te2:
    mlm: {cost: 5.4912e+7, fit: 60.34, worst: 44.12}
    gcv: {cost: 2.1015, fit: 60.30, worst: 35.97}
    sure: {cost: 7.6828e+7, fit: 52.40, worst: 22.20}
  pd:
    mlm: {cost: 5.7639e+7, fit: -62.85, worst: -146.20}
    gcv: {cost: 2.4189, fit: -57.48, worst: -232.58}
    sure: {cost: 4.4955e+7, fit: -53.57, worst: -226.53}
