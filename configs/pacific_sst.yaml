# Sea-surface temperature in the central tropical Pacific: map hidden cells, forecast six months.
#   stgp evaluate --config configs/pacific_sst.yaml
input: dataset:ostia
region: [205, 240, -5, 5]
hold_gaps: 0
hold_stations: 0.1
hold_images: 0
hold_steps: 6
out: outputs/pacific_sst
