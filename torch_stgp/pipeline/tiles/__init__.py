"""Fill and forecast in overlapping tiles, on Dask. See docs/tiles.md.

`choice` says whether a job goes to tiles. A `job` then makes a `survey` of its data, and cuts them
into `spans` of time and `patches` of places. `workers` do the `solving` of each tile, and its
estimates go into the `blending` of each chunk of the output. That ends in `results`, or in a
`folder` from which a broken run can go on.
"""
