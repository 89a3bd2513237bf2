"""Scattered gaps. With Q = Σ⁻¹ on the complete panel, o observed cells and m missing ones:

the missing values' mean solves Q_mm y_m = -Q_mo y_o, their covariance is Q_mm⁻¹, and
log det Σ_oo = log det Σ + log det Q_mm.
"""
