# Colorado precipitation, 58% missing: hide a tenth of the station-years and fill them.
#   stgp evaluate --config configs/colorado.yaml
input: dataset:colorado
end: 1995
hold_gaps: 0.1
gap_length: 12
hold_stations: 0
hold_steps: 0
seed: 1
out: outputs/colorado
