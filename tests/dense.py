"""The estimator with dense matrices and loops, exactly as the method is stated."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def add_lags(data, edges, clustered=True):
    """The columns lag and net, one row at a time."""
    data = data.assign(
        centred=data.y - data.groupby(["g", "t"] if clustered else "t").y.transform("mean")
    )
    own, centred = (
        data.set_index(["id", "t"])[name].dropna().to_dict() for name in ("y", "centred")
    )
    links = dict(list(edges.groupby(["target", "time"] if "time" in edges else "target")))

    def network_lag(unit, period):
        mine = links.get((unit, period) if "time" in edges else unit)
        if period == data.t.min():
            return np.nan
        if mine is None:
            return 0.0
        pairs = [
            (centred[j, period - 1], w)
            for j, w in zip(mine.source, mine.weight, strict=True)
            if (j, period - 1) in centred
        ]
        return (
            np.average(*np.transpose(pairs)[:1], weights=np.transpose(pairs)[1])
            if pairs
            else np.nan
        )

    keys = list(zip(data.id, data.t, strict=True))
    return data.assign(
        lag=[own.get((unit, period - 1), np.nan) for unit, period in keys],
        net=[network_lag(*key) for key in keys],
    )


def transform(data, regressors, sources, kind, time_effects=True, leave_one_out=False):
    rows = data.dropna(subset=["y", *regressors, *sources]).sort_values(["id", "t"])
    rows = rows[rows.groupby("id").id.transform("size") > 1].reset_index(drop=True)
    w = rows[sources].to_numpy()
    if time_effects:
        w = w - rows.groupby(["g", "t"])[sources].transform("mean").to_numpy()
    helmert, backward, previous, kept = [], [], [], []
    for mine in rows.groupby("id").indices.values():
        for at, row in enumerate(mine[:-1]):
            later = mine[at + 1 :]
            scale = np.sqrt(len(later) / (len(later) + 1))
            weights = np.zeros(len(rows))
            weights[row], weights[later] = scale, -scale / len(later)
            helmert.append(weights)
            backward.append(scale * (w[row] - w[mine[: at + 1]].mean(axis=0)))
            previous.append(w[mine[at - 1]] if at else 0 * w[row])
            kept.append(row)
    helmert, w, star = np.array(helmert), w[kept], rows.loc[kept].reset_index(drop=True)
    dummies = helmert @ pd.get_dummies(rows.groupby(["g", "t"]).ngroup()).to_numpy(float)
    y, x = helmert @ rows.y.to_numpy(), helmert @ rows[regressors].to_numpy()
    basis = np.hstack([w, w**2, np.array(previous) ** 2])
    z = {"levels": w.copy(), "backward": np.array(backward)}.get(kind, np.zeros_like(x))
    rank, projections = 0, {}
    for period, at in star.groupby("t").indices.items():
        off = projections[period] = np.eye(len(at))
        if time_effects:
            off -= dummies[at] @ np.linalg.pinv(dummies[at], 1e-10)
            rank += np.linalg.matrix_rank(dummies[at], 1e-10)
        y[at], x[at] = off @ y[at], off @ x[at]
        if kind.startswith("projection"):
            used = basis[at, : len(sources) * ("abc".index(kind[-1]) + 1)]
            z[at] = used @ np.linalg.pinv(used, 1e-10) @ x[at]
            if leave_one_out:
                for row in range(len(at)):
                    others = np.arange(len(at)) != row
                    z[at[row]] = used[row] @ np.linalg.pinv(used[others], 1e-10) @ x[at[others]]
        z[at] = off @ z[at]
    return SimpleNamespace(y=y, x=x, z=z, rank=rank, star=star, rows=rows, off=projections)


def fit(data, regressors, kind, sources=None, by="id", **options):
    found = transform(data, regressors, sources or regressors, kind, **options)
    y, x, z = found.y, found.x, found.z
    total = z.T @ x
    found.params = np.linalg.solve(total, z.T @ y)
    u = y - x @ found.params
    units = found.star.groupby(by).indices.values()
    first = np.array([np.linalg.solve(total, z[at].T @ u[at]) for at in units])
    shifts = np.array([np.linalg.solve(total - z[at].T @ x[at], z[at].T @ u[at]) for at in units])
    found.cluster = first.T @ first
    found.jackknife = len(y) / (len(y) - found.rank) * shifts.T @ shifts
    return found
