"""The paper's Colorado study: two kernels by three objectives, beside the published figures."""

import argparse
from pathlib import Path

import yaml
from weather_report import CONFIGS, report

from torch_stgp import data

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, default=CONFIGS / "paper_colorado.yaml")
    parser.add_argument("--out", type=Path, default=Path("outputs/paper_colorado"))
    options = parser.parse_args()
    config = yaml.safe_load(options.config.read_text())
    report(data.read("dataset:colorado", **config.get("read", {})), config, options.out)
