"""Kernels: the gradient of the log-likelihood, by the filter run on dual numbers."""

from kfgen.machines.contract import machine, running_on
from kfgen.machines.ops import only_if
from kfgen.machines.protocols import Index, Stored
from kfgen.machines.slopes import Differentiating, Dual, plain, slopes_of
from kfgen.machines.storage import vector
from kfgen.runtime.kernels.series import Series, new_track
from kfgen.runtime.spec import Scheme
from kfgen.runtime.step.motions import at_rest
from kfgen.runtime.step.track import Track


class Differentiated(Series):
    """`seeds` gives each param's slopes. The first `burn` rows are not counted."""

    def __init__(self, outer: Series, burn: Index) -> None:
        data: dict = {name: Dual(array) for name, array in outer.data.items()}
        data["loglik"] = None  # so that it is summed
        super().__init__(outer.job, data, outer.rows, outer.tape)
        seeds, self.burn = outer.data["seeds"][0], burn
        duals: list = [
            Dual(outer.params[i], tuple(seeds[d, i] for d in range(len(seeds))))
            for i in range(len(self.spec.params))
        ]
        self.params = vector(duals)

    def new_track(self, scheme: Scheme) -> Track:
        # A gate would reward rejecting everything.
        return new_track(self.spec, scheme, gates=False)

    def start(self) -> tuple[Stored, Stored]:
        x, P = self.spec.start(self.params)
        x = self.data["x0"][0] if "x0" in self.data else x
        P = self.data["P0"][0] if "P0" in self.data else P
        return at_rest(self.spec, self.data["step"][0, 0], self.params, x, P)

    def forward(self, track: Track, k: Index) -> None:
        super().forward(track, k)
        for _ in only_if(k < self.burn, rare=True):
            self.likelihood.deviance.value, self.likelihood.product.value = 0.0, 1.0


def gradient_task(series: Series, burn: Index) -> None:
    with running_on(Differentiating(machine(), len(series.data["seeds"][0]))):
        differentiated = Differentiated(series, burn)
        differentiated.filter()
        total = differentiated.likelihood.total()
        parts = plain(total), *slopes_of(total)
        series.failed_at.value = plain(differentiated.failed_at.value)
    for i, part in enumerate(parts):
        series.data["totals"][0, i] = part
