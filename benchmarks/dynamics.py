"""Time responses, impacts and prediction against the fit, and measure their bands' coverage."""

import time
import warnings

import numpy as np
import pandas as pd
from harness import report
from large_panel import fit, simulate

import spillpanel as spp

OWN, SPILL = 0.5, 0.3
HORIZONS = [1, 5, 10]


def timings():
    frame, edges = simulate()
    earlier, last = frame[frame.year < 2010], frame[frame.year == 2010].drop(columns="y")
    start = time.perf_counter()
    result = fit(earlier, edges)
    fitting = time.perf_counter() - start
    print(f"fit: {fitting:.1f} s")
    for name, call in {
        "impulse_response": lambda: result.impulse_response(0),
        "percentile bands": lambda: result.impulse_response(0, bands="percentile"),
        "impacts": result.impacts,
        "systemic_importance": result.systemic_importance,
        "spectral_radius": result.spectral_radius,
        "predict": lambda: result.predict(last),
    }.items():
        start = time.perf_counter()
        call()
        seconds = time.perf_counter() - start
        print(f"{name}: {seconds:.1f} s, {seconds / fitting:.1f} times the fit")


def cpu_seconds(call, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def county_timings():
    """The README's model, against ``fit()`` alone: the model is already built."""
    counties = spp.datasets.load("counties")
    model = spp.NetworkPanel.from_formula(
        "income ~ lag(income) + netlag(income, in_state) + netlag(income, cross_state)"
        " + cluster_time(state)",
        counties.data,
        "county",
        "year",
        counties.networks,
    )
    fitting = cpu_seconds(model.fit)
    calls = {"impacts()": lambda: model.fit().impacts()}
    for term in model.exog_names:
        calls[f"anderson_rubin_set({term!r})"] = lambda t=term: model.fit().anderson_rubin_set(t)
    for name, call in calls.items():
        report(f"{name}, in fits", cpu_seconds(call) / fitting - 1, at_most=25)


def ring_fits(units, draws, periods=8):
    """Fits on a ring, where each unit responds to the mean of its two neighbours."""
    rng, ids = np.random.default_rng(0), np.arange(units)
    step = ring_step(units)
    networks = {"ring": spp.Network.from_matrix(step - OWN * np.eye(units), ids)}
    index = pd.MultiIndex.from_product([ids, range(periods)])
    for _ in range(draws):
        x = rng.normal(size=(units, 30 + periods))
        y = x + rng.normal(size=x.shape) + rng.normal(0, 0.3, (units, 1))
        for period in range(1, y.shape[1]):
            y[:, period] += step @ y[:, period - 1]
        frame = pd.DataFrame({"y": y[:, 30:].ravel(), "x": x[:, 30:].ravel()}, index)
        formula = "y ~ lag(y) + netmean(lag(y), ring) + x"
        model = spp.NetworkPanel.from_formula(formula, frame, networks=networks)
        yield model.fit(diagnostics=False)


def ring_step(units):
    """What one period's outcomes pass on to the next."""
    own = np.eye(units)
    return OWN * own + SPILL * (np.roll(own, 1, 0) + np.roll(own, -1, 0)) / 2


def holds(bands, truth):
    return ((bands.conf_low <= truth) & (truth <= bands.conf_high)).tolist()


def response_coverage(units, draws):
    """For a neighbour's response at each of the horizons."""
    truth = [np.linalg.matrix_power(ring_step(units), h)[1, 0] for h in HORIZONS]
    covered = {"delta": [], "percentile": []}
    for seed, result in enumerate(ring_fits(units, draws)):
        for bands, found in covered.items():
            frame = result.impulse_response(0, bands=bands, seed=seed).to_frame()
            found.append(holds(frame[frame.unit == 1].iloc[HORIZONS], truth))
    return pd.DataFrame({b: np.mean(found, axis=0) for b, found in covered.items()}, HORIZONS).T


def impact_coverage(units, draws):
    """For the long-run effects of x, in the fits that are stable."""
    direct, total = np.linalg.inv(np.eye(units) - ring_step(units))[0, 0], 1 / (1 - OWN - SPILL)
    covered = []
    for result in ring_fits(units, draws):
        try:
            impacts = result.impacts(probes=20)
        except spp.SpillpanelError:
            continue
        inside = holds(impacts.tidy().head(3), [direct, total - direct, total])
        covered.append([*inside, bool(impacts.warnings)])
    return pd.Series(np.mean(covered, axis=0), ["direct", "indirect", "total", "(warned)"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", spp.SpillpanelWarning)
    county_timings()
    timings()
    for units in (200, 1000):
        print(f"Coverage of 95% bands, {units} units:")
        print(response_coverage(units, 400).round(3).to_string())
        print(impact_coverage(units, 400).round(3).to_string())
