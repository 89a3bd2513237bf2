from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels as spatial
from gpytorch import priors

from tests.oracle import assert_close
from tests.problems import KERNELS, model, problem, random
from torch_stgp import GapSettings, kernels, load, means, save
from torch_stgp.storage import files
from torch_stgp.training.loss import log_prior

DATA = problem(whole=True)


def elaborate():
    shared = kernels.Matern(nu=1.5, priors={"lengthscale": priors.GammaPrior(2.0, 1.0)})
    space = spatial.ScaleKernel(
        spatial.MaternKernel(
            nu=0.5, active_dims=[1], lengthscale_prior=priors.LogNormalPrior(0.0, 1.0)
        ),
        outputscale_constraint=gpytorch.constraints.Interval(0.1, 5.0),
    )
    mean = means.Linear(means.Covariates(random(5, 2, seed=4), locations=DATA[0]), trend=True)
    gp = model(
        spatial=space + kernels.Nugget(),
        noise=[0.1, 0.2, 0.3, 0.4, 0.5],
        mean=mean,
        gaps=GapSettings(seed=3),
    )
    gp.temporal_kernel = (
        shared * kernels.Seasonal(period=6.0, harmonics=3) + shared + KERNELS["rational"]()
    )
    return gp


def shaken(gp):
    with torch.no_grad():
        for seed, parameter in enumerate(gp.parameters()):
            parameter += 0.1 * random(*parameter.shape, seed=seed)
    return gp


def assert_round_trip(gp, path):
    save(shaken(gp), path)
    loaded = load(path)
    assert torch.equal(loaded.log_prob(*DATA), gp.log_prob(*DATA))
    described = [
        [(n, p.requires_grad, p.dtype) for n, p in each.named_parameters()] for each in (loaded, gp)
    ]
    assert sorted(described[0]) == sorted(described[1])
    return loaded


@pytest.mark.parametrize("kernel", [k for k in KERNELS if k != "user"])
def test_every_temporal_kernel(kernel, tmp_path):
    assert assert_round_trip(model(kernel), tmp_path / "gp.pt").backend == "auto"


@pytest.mark.parametrize(
    "kernel",
    [
        spatial.RQKernel(ard_num_dims=2) * spatial.LinearKernel(),
        spatial.PolynomialKernel(3) + spatial.ConstantKernel(),
        spatial.PeriodicKernel(active_dims=[0]) * spatial.CosineKernel(active_dims=[1]),
        spatial.PiecewisePolynomialKernel(q=1),
        spatial.SpectralMixtureKernel(2, ard_num_dims=2),
    ],
)
def test_spatial_kernels(kernel, tmp_path):
    assert type(
        assert_round_trip(model(spatial=kernel), tmp_path / "gp.pt").spatial_kernel
    ) is type(kernel)


def test_priors_constraints_sharing_and_settings(tmp_path):
    gp = elaborate()
    gp.temporal_kernel.kernels[2].raw_variance = gp.temporal_kernel.kernels[1].raw_variance
    loaded = assert_round_trip(gp, tmp_path / "gp.pt")
    assert_close(log_prior(loaded), log_prior(gp), 1e-7)
    assert loaded.gaps == GapSettings(seed=3)
    assert_round_trip(loaded.float(), tmp_path / "again.pt")


def test_version_1_still_opens():
    loaded = load(Path(__file__).with_name("version1.pt"))
    assert_close(loaded.log_prob(*DATA), shaken(elaborate()).log_prob(*DATA))


def test_modules_of_your_own_load_into_an_instance(tmp_path):
    def make():
        return model("user", kernels.Deep(torch.nn.Linear(2, 2), spatial.RBFKernel()))

    save(gp := shaken(make()), tmp_path / "gp.pt")
    with pytest.raises(ValueError, match=r"of your own at spatial_kernel.*into=gp"):
        load(tmp_path / "gp.pt")
    assert torch.equal(load(tmp_path / "gp.pt", into=make()).log_prob(*DATA), gp.log_prob(*DATA))


@pytest.mark.parametrize("other", [spatial.RBFKernel(), spatial.MaternKernel(nu=0.5)])
def test_another_kernel_with_the_same_keys_is_refused(other, tmp_path):
    save(shaken(model(spatial=spatial.MaternKernel(nu=2.5))), tmp_path / "gp.pt")
    target = model(spatial=other)
    before = target.log_prob(*DATA)
    with pytest.raises(ValueError, match=r"another structure: model\.spatial_kernel"):
        load(tmp_path / "gp.pt", into=target)
    assert torch.equal(target.log_prob(*DATA), before)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_damaged_foreign_and_newer_files(tmp_path):
    path, gp = tmp_path / "gp.pt", model()
    save(gp, path)
    whole, record = path.read_bytes(), files.pack(gp, {})
    at = whole.index(gp.raw_noise.detach().numpy().tobytes())
    for content in (
        b"",
        b"date,rain\n",
        whole[:-200],
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not"):
            load(path)
    for content, message in [
        (gp.state_dict(), "not a torch_stgp model"),
        ({**record, "extra": Trap(tmp_path / "ran")}, "damaged, or is not"),
        ({**record, "version": files.VERSION + 1}, "newer"),
        ({**record, "state": {}}, "damaged"),
        ({**record, "structure": {**record["structure"], "kind": "pathlib.Path"}}, "damaged"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            load(path)
    assert not (tmp_path / "ran").exists()


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    save(model(), path := tmp_path / "gp.pt")
    whole = path.read_bytes()

    def interrupted(_, file):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(model("white"), path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (whole, [path])
