"""Mean modules. Any module with `mean(locations, times)` broadcasting to (N, M) serves as well."""

from torch_stgp.means.linear import Constant, Covariates, Linear

__all__ = ["Constant", "Covariates", "Linear"]
