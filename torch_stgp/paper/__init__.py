"""The experiments of Zhang, Ju, Mu, Zhong and Chen, for their data or yours."""

from torch_stgp.paper.systems import systems_study
from torch_stgp.paper.weather import weather_model, weather_study

__all__ = ["systems_study", "weather_model", "weather_study"]
