import pytest

from tests import rain
from torch_stgp.cli import main


@pytest.fixture
def stgp(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rain.write(tmp_path)

    def run(line, *more, code=0):
        try:
            returned = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            returned = stop.code
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run
