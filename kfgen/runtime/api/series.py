"""API: the public functions that take readings."""

from typing import Any

import numpy as np

from kfgen.runtime.api.base import ModelFunctions
from kfgen.runtime.api.posterior import drawn_paths, smoothed_with_all
from kfgen.runtime.host.arguments import as_count
from kfgen.runtime.host.batch import Batch, Options, Results
from kfgen.runtime.host.doubts import warn_of_indexes
from kfgen.runtime.host.keeping import DEFAULT_KEEP, as_keep
from kfgen.runtime.host.launch import Extent
from kfgen.runtime.host.plans import filtered, smoothing_schemes
from kfgen.runtime.host.readings import as_readings
from kfgen.runtime.host.results import BaseEstimate
from kfgen.runtime.host.shortcut import Shortcut, has_shortcut, shortcut_key
from kfgen.runtime.host.start import scheme_for
from kfgen.runtime.kernels.smoothers import point_task
from kfgen.runtime.riccati.steady import require_linear
from kfgen.runtime.spec import looped

MOST_SHORTCUTS = 32


class SeriesFunctions(ModelFunctions):
    def _batch(self, z: object, many: bool, options: Options) -> Batch:
        if not {type(z), type(options.u)} <= {np.ndarray, type(None)}:
            warn_of_indexes(z=z, u=options.u, dt=options.dt, t=options.t)
        return Batch(self.spec, as_readings(self.spec, z, many), many, options)

    def _estimate(
        self, batch: Batch, results: Results, z: object, t: Any
    ) -> BaseEstimate:
        estimate = self.Estimate(**results)
        if not batch.many:
            if "loglik" in results:
                estimate.loglik = float(estimate.loglik)
            index = getattr(z, "index", None) if t is None else t
            if index is not None and not callable(index):
                estimate._index = (
                    index.copy() if hasattr(index, "copy") else list(index)
                )
        return estimate

    def filter(
        self,
        z: object,
        *,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
        gain: object = None,
        keep: object = DEFAULT_KEEP,
    ) -> BaseEstimate:
        """Filter one series. Row k predicts with u[k] and dt[k], and then takes z[k].

        Args:
            z: Readings (T, m), or a table with columns named as in MEASUREMENTS. NaN or
                a mask means that a component was not measured.
            u: Inputs (T, p), or a table with columns named as in INPUTS.
            dt: The step, one number or (T,).
            t: Timestamps (T,) instead. Nothing is predicted between equal times.
            t0: The time at which x0 and P0 hold; by default t[0], or 0 without t.
            x0, P0: The start, before row 0. P0 is a scalar, a diagonal or a matrix,
                with inf for an unknown state. Each, or a variance, can be "stationary".
            params: Values by name, in place of those in PARAMS.
            start: "update" makes x0 and P0 the prior at row 0, which does not predict.
            gain: "steady", a matrix (n, m) or a schedule (T, n, m) in place of the
                optimal gain. P is then the true error covariance under that gain.
            keep: The results to compute beside x; see `Estimate`.

        Raises:
            ValueError: For a bad argument.
            FilterError: If the numbers break down.
        """
        options, spec = Options(u, dt, t, t0, x0, P0, params, start), self.spec
        kept = as_keep(spec, keep)
        key = gain is None and shortcut_key(spec, z, options, kept)
        if (shortcut := self._shortcuts.get(key)) and (results := shortcut(z, u, x0)):
            return self.Estimate(**results)
        results = filtered(batch := self._batch(z, False, options), gain, kept)
        if key and has_shortcut(batch, kept):
            if len(self._shortcuts) >= MOST_SHORTCUTS:
                self._shortcuts.clear()
            self._shortcuts[key] = Shortcut(batch, kept)
        return self._estimate(batch, results, z, t)

    def filter_many(
        self,
        z: object,
        *,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
        gain: object = None,
        keep: object = DEFAULT_KEEP,
        threads: int | None = None,
    ) -> BaseEstimate:
        """`filter` for N series (N, T, m), on SIMD lanes and threads.

        x0 (N, n), P0 (N, n, n), u (N, T, p), dt or t (N, T) and each param (N,) may be
        given for each series or once for all. A series that fails is NaN from there on,
        and is marked in `failed`.
        """
        batch = self._batch(z, True, Options(u, dt, t, t0, x0, P0, params, start))
        results = filtered(batch, gain, as_keep(self.spec, keep), threads)
        return self._estimate(batch, results, z, t)

    def smooth(
        self,
        z: object,
        *,
        lag: int | None = None,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
        keep: object = DEFAULT_KEEP,
    ) -> BaseEstimate:
        """Estimate each row from all readings, or from those up to `lag` rows later.

        The options are those of `filter`. `keep` may also name "P_lag", "process_noise"
        and "measurement_noise". Other results than those, x and P are the filter's.
        """
        batch = self._batch(z, False, Options(u, dt, t, t0, x0, P0, params, start))
        return self._estimate(batch, smoothed_with_all(batch, lag, keep, 1), z, t)

    def smooth_many(
        self,
        z: object,
        *,
        lag: int | None = None,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
        keep: object = DEFAULT_KEEP,
        threads: int | None = None,
    ) -> BaseEstimate:
        """`smooth` for N series, as for `filter_many`. A failed series is all NaN."""
        batch = self._batch(z, True, Options(u, dt, t, t0, x0, P0, params, start))
        return self._estimate(batch, smoothed_with_all(batch, lag, keep, threads), z, t)

    def sample(
        self,
        z: object,
        draws: int,
        *,
        seed: object = None,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
    ) -> np.ndarray:
        """Whole paths (draws, T, n) of a linear model, drawn given all readings."""
        require_linear(self.spec, "sample")
        if self.spec.nonlinear:
            raise ValueError("sample needs a linear model, with no bounds or angles")
        batch = self._batch(z, False, Options(u, dt, t, t0, x0, P0, params, start))
        return drawn_paths(batch, as_count(draws, "draws"), seed)

    def smooth_point(
        self,
        z: object,
        k: int,
        *,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
        keep: object = DEFAULT_KEEP,
    ) -> BaseEstimate:
        """Row j of the result estimates the state of row k from rows up to k + j."""
        if self.spec.modes:
            raise ValueError("an IMM has no smooth_point; use smooth, with a lag")
        batch = self._batch(z, False, Options(u, dt, t, t0, x0, P0, params, start))
        if as_count(k, "k") >= batch.rows:
            raise ValueError(f"k must be a row of z, below {batch.rows}, but is {k}")
        scheme = looped(scheme_for(smoothing_schemes(batch), batch.P0).form)
        results = batch.run(
            point_task, scheme, as_keep(self.spec, keep), Extent(int(k))
        )
        whole = vars(self._estimate(batch, results, z, t))
        return self.Estimate(
            **{n: v if n == "loglik" else v[k:] for n, v in whole.items()}
        )
