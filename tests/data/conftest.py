import pytest

from torch_stgp.data import read


@pytest.fixture
def put(tmp_path, monkeypatch):
    """Writes files by their names, into the working folder."""
    monkeypatch.chdir(tmp_path)

    def write(files):
        for name, content in files.items():
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            if hasattr(content, "to_netcdf"):
                content.to_netcdf(path)
            else:
                path.write_bytes(content if isinstance(content, bytes) else content.encode())

    return write


@pytest.fixture
def read_text(put):
    def reader(content, **options):
        put({"rain.csv": content})
        return read("rain.csv", **options)

    return reader
