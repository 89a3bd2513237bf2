# Sea-surface temperature along the whole equator: hide 30% of each month in clouds, and fill them.
#   stgp evaluate --config configs/ostia.yaml
input: dataset:ostia
hold_gaps: 0.3
hold_stations: 0
hold_images: 0
hold_steps: 0
out: outputs/ostia
