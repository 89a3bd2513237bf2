"""The paper's 500 systems, identified together and separately, for several random families."""

import argparse
from pathlib import Path

import pandas
import yaml

from torch_stgp.paper import systems_study
from torch_stgp.support.atomic import replacing

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--config", type=Path, default=Path(__file__).parent.parent / "configs/paper_sysid.yaml"
    )
    parser.add_argument("--out", type=Path, default=Path("outputs/paper_sysid"))
    options = parser.parse_args()
    config = yaml.safe_load(options.config.read_text())
    options.out.mkdir(parents=True, exist_ok=True)
    table = pandas.DataFrame(
        {seed: systems_study(seed, **config["study"]) for seed in config["seeds"]}
    ).T
    table.loc["median"] = table.median()
    table.loc["paper"] = pandas.Series(config["paper"])
    print(table.rename_axis("seed").to_string(float_format="{:.2f}".format, na_rep=""))
    with replacing(options.out / "results.csv") as temporary:
        table.to_csv(temporary, index_label="seed")
