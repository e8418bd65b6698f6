"""Time responses, impacts and prediction against the fit, and measure their bands' coverage."""

import time
import warnings

import numpy as np
import pandas as pd
from large_panel import fit, simulate

import spillpanel as spp

OWN, SPILL = 0.5, 0.3


def timings():
    frame, edges = simulate()
    earlier, last = frame[frame.year < 2010], frame[frame.year == 2010].drop(columns="y")
    start = time.perf_counter()
    result = fit(earlier, edges)
    fitting = time.perf_counter() - start
    print(f"fit: {fitting:.1f} s")
    for name, call in {
        "impulse_response": lambda: result.impulse_response(0),
        "impacts": result.impacts,
        "systemic_importance": result.systemic_importance,
        "spectral_radius": result.spectral_radius,
        "predict": lambda: result.predict(last),
    }.items():
        start = time.perf_counter()
        call()
        seconds = time.perf_counter() - start
        print(f"{name}: {seconds:.1f} s, {seconds / fitting:.1f} times the fit")


def coverage(units, draws=400, periods=8):
    """On a ring, where each unit responds to the mean of its two neighbours."""
    rng, ids = np.random.default_rng(0), np.arange(units)
    ring = (np.roll(np.eye(units), 1, 0) + np.roll(np.eye(units), -1, 0)) / 2
    networks, step = (
        {"ring": spp.Network.from_matrix(ring, ids)},
        OWN * np.eye(units) + SPILL * ring,
    )
    direct, total = np.linalg.inv(np.eye(units) - step)[0, 0], 1 / (1 - OWN - SPILL)
    truth = [np.linalg.matrix_power(step, h)[1, 0] for h in (1, 5)] + [
        direct,
        total - direct,
        total,
    ]
    truth.append(OWN)
    index, covered = pd.MultiIndex.from_product([ids, range(periods)]), []
    for _ in range(draws):
        x = rng.normal(size=(units, 30 + periods))
        y = x + rng.normal(size=x.shape) + rng.normal(0, 0.3, (units, 1))
        for period in range(1, y.shape[1]):
            y[:, period] += step @ y[:, period - 1]
        frame = pd.DataFrame({"y": y[:, 30:].ravel(), "x": x[:, 30:].ravel()}, index)
        formula = "y ~ lag(y) + netmean(lag(y), ring) + x"
        result = spp.NetworkPanel.from_formula(formula, frame, networks=networks).fit()
        neighbour = result.impulse_response(0, 5).to_frame().query("unit == 1").iloc[[1, 5]]
        try:
            impacts = result.impacts(probes=20)
        except spp.SpillpanelError:
            continue
        bands = pd.concat([neighbour, impacts.tidy().head(3), result.tidy().head(1)])
        inside = (bands.conf_low <= truth) & (truth <= bands.conf_high)
        covered.append([*inside, bool(impacts.warnings)])
    names = [
        "neighbour at 1",
        "neighbour at 5",
        "direct",
        "indirect",
        "total",
        "lag(y)",
        "(warned)",
    ]
    print(f"{units} units: {len(covered)} of {draws} fits are stable. Coverage of 95% bands:")
    print(pd.Series(np.mean(covered, axis=0), names).round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", spp.SpillpanelWarning)
    timings()
    coverage(200)
    coverage(1000)
