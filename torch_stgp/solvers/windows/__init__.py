"""A batch of short windows, each with its own gaps and times, solved as one panel.

The B windows of N rows are stacked into a panel of B N rows, whose state starts afresh at the first
row of each. The windows are then independent, and all other solvers apply as they are. This package
adds what must be kept apart by window: the blocks of Q_mm, and the likelihood.
"""
