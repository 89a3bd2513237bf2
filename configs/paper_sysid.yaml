# For scripts/reproduce_sysid.py.
seeds: [0, 1, 2, 3, 4, 5, 6]
study:
  systems: 500
  samples: 400
  order: 125
  damping: 0.01
  frequency: 0.39269908169872414 # pi / 8
  starts: 5
paper: {together: 77.27, separately: 8.78}
