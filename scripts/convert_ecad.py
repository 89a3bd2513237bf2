"""Convert an archive of ECA&D daily mean temperatures to CF NetCDF.

The archive is an .npz file with `tg` (stations, days) in 0.1 °C, the quality codes `q`, and `date`,
`staid`, `lon`, `lat` and `elev`. Suspect values count as missing. The data are the European Climate
Assessment & Dataset's (www.ecad.eu; Klein Tank et al. 2002), for non-commercial use.
"""

import argparse
from pathlib import Path

import numpy
import pandas

from torch_stgp.data import Panel, output


def read_archive(path: Path, least: float) -> Panel:
    """The stations that have at least the share `least` of their days."""
    archive = numpy.load(path)
    values = numpy.where(
        (archive["q"] == 0) & (archive["tg"] != -9999), archive["tg"] / 10, numpy.nan
    ).T
    panel = Panel(
        times=pandas.to_datetime(archive["date"].astype(str)),
        stations=archive["staid"],
        coordinates=numpy.stack([archive["lon"], archive["lat"]], 1),
        elevations=archive["elev"],
        values=values,
        name="temperature",
        units="degC",
    )
    return panel.select(stations=(~numpy.isnan(values)).mean(0) >= least)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--least", type=float, default=0.8, help="share of days a station must have"
    )
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    output.check_output(options.out, [options.archive], [".nc"])
    panel = read_archive(options.archive, options.least)
    output.write(options.out, panel, panel.times, {panel.name: panel.values}, panel.quantity)
    print(f"Wrote {options.out}: {panel.describe()}.")


if __name__ == "__main__":
    main()
