"""Untidy random accounts and loans for the credit tests."""

import numpy as np
import pandas as pd

YEARS = range(2001, 2008)


def random_accounts(seed, firms=300):
    """Shuffled rows with gaps, missing values, zeros, losses and changes of industry."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([range(firms), YEARS], names=["firm", "year"])
    frame = frame.to_frame(index=False)
    size = len(frame)
    industry = np.where(rng.random(size) < 0.03, 0, rng.integers(8, size=firms)[frame.firm])
    frame["industry"] = np.array(list("abcdefgh"))[industry]
    frame["assets"] = rng.lognormal(4, 1, size)
    frame["sales"] = rng.lognormal(4, 1, size)
    frame["debt"] = frame.assets * rng.random(size) * (rng.random(size) > 0.05)
    frame["interest"] = rng.lognormal(0, 1, size) * (rng.random(size) > 0.05)
    frame["ebit"] = rng.normal(1, 5, size)
    for name in ("sales", "debt", "interest", "ebit"):
        frame[name] = frame[name].mask(rng.random(size) < 0.02)
    return frame.sample(frac=0.9, random_state=seed)


def random_loans(seed, by_year=False, firms=300):
    """Some links repeat, some firms have no bank, and a few have no accounts."""
    rng = np.random.default_rng(seed)
    size = 700 * (len(YEARS) if by_year else 1)
    loans = pd.DataFrame({"firm": rng.integers(firms + 5, size=size)})
    loans["bank"] = np.minimum(rng.geometric(0.25, size), 12)
    return loans.assign(year=rng.choice(YEARS, size)) if by_year else loans


def shifted(frame, name, steps):
    earlier = frame[["firm", "year", name]].assign(year=frame.year + steps)
    return frame[["firm", "year"]].merge(earlier, how="left")[name].set_axis(frame.index)
