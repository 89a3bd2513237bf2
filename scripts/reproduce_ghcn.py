"""The paper's study of daily temperature, on a GHCN-Daily download or on any panel file.

The paper's own panel is not available, so its figures cannot be reproduced exactly.
"""

import argparse
from pathlib import Path

import yaml
from weather_report import CONFIGS, report

from torch_stgp import data

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", help="a folder of GHCN-Daily files, or a panel file")
    parser.add_argument("--stations", help="ghcnd-stations.txt, or a table of coordinates")
    parser.add_argument("--config", type=Path, default=CONFIGS / "paper_ghcn.yaml")
    parser.add_argument("--kernels", nargs="+", choices=["te2", "pd"])
    parser.add_argument("--objectives", nargs="+", choices=["mlm", "gcv", "sure"])
    parser.add_argument("--starts", type=int)
    parser.add_argument("--out", type=Path, default=Path("outputs/paper_ghcn"))
    options = parser.parse_args()
    config = yaml.safe_load(options.config.read_text())
    for name in ("kernels", "objectives", "starts"):
        if getattr(options, name):
            config["study"][name] = getattr(options, name)
    try:
        panel = data.read(options.input, stations=options.stations, **config.get("read", {}))
        report(data.select_stations(panel, **config.get("select", {})), config, options.out)
    except (ValueError, OSError) as error:
        raise SystemExit(str(error)) from None
