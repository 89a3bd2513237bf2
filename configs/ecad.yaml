# European daily temperature: hide 2% in runs of 30 days and fill them. The model is learnt from the
# last two years. Make the input with scripts/convert_ecad.py.
#   stgp evaluate outputs/ecad.nc --config configs/ecad.yaml
hold_gaps: 0.02
gap_length: 30
hold_stations: 0
hold_steps: 0
learn_last: 730
seed: 1
out: outputs/ecad
