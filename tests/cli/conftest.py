import numpy as np
import pytest
from matrices import with_spectrum

from blarank_gpu._cli import main


@pytest.fixture
def blarank(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds a.npy; return its standard output and error."""
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", with_spectrum((30, 20), [8.0, 4.0, 2.0, 0.5]))

    def run(command, fails=False):
        status = main(command.split())
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        if fails:
            assert (out, err.count("\n"), err[:7]) == ("", 1, "error: ")
        return out, err

    return run
