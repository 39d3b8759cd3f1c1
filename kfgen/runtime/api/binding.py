"""API: all the public names, for one model."""

import contextlib

import numpy as np

from kfgen.runtime.api.base import bound
from kfgen.runtime.api.kernels import (
    base_predict_kernel,
    base_update_kernel,
    public_kernel,
)
from kfgen.runtime.api.offline import OfflineFunctions
from kfgen.runtime.api.series import SeriesFunctions
from kfgen.runtime.errors import FilterError
from kfgen.runtime.host.batch import Options
from kfgen.runtime.host.keeping import DEFAULT_KEEP, as_keep
from kfgen.runtime.host.plans import filtered
from kfgen.runtime.live.bank import BaseBank
from kfgen.runtime.live.filter import BaseFilter
from kfgen.runtime.live.modes import BANK_WITH_MODES, FILTER_WITH_MODES
from kfgen.runtime.spec import Spec
from kfgen.runtime.step.packing import carry_size


class Api(SeriesFunctions, OfflineFunctions):
    """A generated module's functions and classes are the attributes of one of these."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.Filter = bound(BaseFilter, _spec=spec, _estimate=self.Estimate)
        self.Bank = bound(BaseBank, _spec=spec)
        if spec.modes:
            for kind, more in (
                (self.Filter, FILTER_WITH_MODES),
                (self.Bank, BANK_WITH_MODES),
            ):
                for name, attribute in more.items():
                    setattr(kind, name, attribute)
        self.FilterError, self.CARRY_SIZE = FilterError, carry_size(spec)
        self.predict_kernel = public_kernel(spec, base_predict_kernel)
        self.update_kernel = public_kernel(spec, base_update_kernel)

    def warmup(self) -> None:
        """Compile `filter`, `filter_many` and `Filter`, or load them from the cache.

        Any other function, or another choice of `keep`, compiles when first called.
        """
        spec = self.spec
        z = np.full((1024, 2, len(spec.measurements)), np.nan)
        u = np.ones((2, len(spec.inputs))) if spec.inputs else None
        if spec.input_space and u is not None:
            for first in spec.input_space.rotations:
                u[:, first : first + 4] = 0.5
        steps: list[object] = [None]
        if "dt" in spec.uses.model:
            steps = [spec.dt or 1.0, np.full(2, spec.dt or 1.0)]
        # The default start may be one at which the model fails; it is compiled by then.
        for dt in steps:
            with contextlib.suppress(FilterError, ValueError):
                self.filter(z[0], u=u, dt=dt)
        if spec.converges:
            with contextlib.suppress(FilterError, ValueError):
                u_long = None if u is None else np.ones((256, len(spec.inputs)))
                self.filter(np.zeros((256, z.shape[2])), u=u_long, dt=steps[0])
        with contextlib.suppress(ValueError):
            for some in (z[:2], z):  # the latter are enough to share a covariance
                batch = self._batch(some, True, Options(u, steps[0]))
                batch.on_failure = lambda failed_at: None
                filtered(batch, None, as_keep(spec, DEFAULT_KEEP), None)
            self.Filter()
