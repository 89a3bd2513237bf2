"""GeoTIFF images, through rasterio. They are read as the data sets of NetCDF files are."""

from importlib.util import find_spec


def require_packages() -> None:
    if not (find_spec("rasterio") and find_spec("pyproj")):
        raise ValueError("GeoTIFF needs more packages: pip install rasterio pyproj 'affine>=3'")
