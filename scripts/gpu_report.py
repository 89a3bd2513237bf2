"""Run every GPU test and the benchmark, and write the results into one file."""

import argparse
import json
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import measure
import torch

from torch_stgp.support.atomic import replacing

ROOT = Path(__file__).parents[1]
SUITES = ["small", "colorado", "long", "gaps", "ghcn", "lattice"]
PEERS = ["celerite2", "joint", "dense", "kronecker", "kronecker+gradient", "latent kronecker"]


def machine(device: torch.device) -> str:
    facts = measure.hardware(device) | {"python": platform.python_version()}
    facts["versions"] |= {name: version(name) for name in ("torch_stgp", "triton")}
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        facts |= {"cuda": torch.version.cuda, "gigabytes": round(card.total_memory / 1e9)}
        facts |= {"capability": f"{card.major}.{card.minor}"}
        facts["host"] = measure.hardware(torch.device("cpu"))["device"]
    return json.dumps(facts, indent=1)


def steps(device: torch.device, suites: list[str], folder: Path) -> dict[str, list[str]]:
    major, minor = torch.cuda.get_device_capability() if device.type == "cuda" else (8, 0)
    benchmark = [sys.executable, "scripts/benchmark.py", "--suites", *suites, "--out"]
    compiler = [sys.executable, "scripts/compile_triton.py", "--models", "7", "daily"]
    return {
        "Commit": ["git", "describe", "--always", "--dirty"],
        "Tests": [sys.executable, "-m", "pytest", "-q", "--tb=short", "--all", "-m", "cuda or gpu"],
        "Kernels": [*compiler, "--capabilities", f"{major}{minor}"],
        "Benchmark": [*benchmark, str(folder / "device"), "--device", device.type],
        "The same on the CPU": [*benchmark, str(folder / "host"), "--skip", *PEERS],
    }


def run(command: list[str]) -> tuple[bool, str]:
    """Whether it succeeded, and its output without the user's folders."""
    lines = []
    try:
        with subprocess.Popen(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process:
            for line in process.stdout or ():
                print(line, end="", flush=True)
                lines.append(line.replace(str(ROOT), ".").replace(str(Path.home()), "~"))
    except OSError as error:
        return False, str(error)
    return process.returncode == 0, "".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu rehearses")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--out", type=Path, default=ROOT / "outputs/gpu", help="a folder")
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} finds no CUDA device. `--device cpu` rehearses.")
    device, folder, failed = torch.device(options.device), options.out.resolve(), []
    title = "on a GPU" if device.type == "cuda" else "without a GPU: a rehearsal"
    sections = [f"# torch_stgp {title}\n\n```\n{machine(device)}\n```\n"]
    folder.mkdir(parents=True, exist_ok=True)
    for name, command in steps(device, options.suites, folder).items():
        print(f"\n== {name}", flush=True)
        started = time.perf_counter()
        passed, output = run(command)
        failed += [name] * (not passed and name != "Commit")  # a download has no history
        verdict = f"{'passed' if passed else 'FAILED'} in {time.perf_counter() - started:.0f} s"
        sections.append(f"## {name}: {verdict}\n\n```\n{output.strip()}\n```\n")
        with replacing(folder / "report.md") as temporary:
            temporary.write_text("\n".join(sections), "utf-8")
    print(f"\nFailed: {', '.join(failed) or 'nothing'}. The report is in {folder / 'report.md'}.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
