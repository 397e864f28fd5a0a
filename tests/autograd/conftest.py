import numpy as np
import pytest

from blarank_gpu._krylov import discarded
from blarank_gpu._problem import costs


@pytest.fixture(params=["conjugate gradients", "closed form"])
def solver(request, monkeypatch):
    """Force each way of accounting for the values that deflation discarded."""
    if request.param == "closed form":
        monkeypatch.setattr(discarded, "_TYPICAL_STEPS", np.inf)
    else:
        monkeypatch.setattr(discarded, "costs", ModuleWithCostlyGram())


class ModuleWithCostlyGram:
    lanczos_step = staticmethod(costs.lanczos_step)

    def gram(self, operator):
        return 1000 * costs.lanczos_step(operator, 100, 0)
