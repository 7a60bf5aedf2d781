"""Prints what docs/results.md says of a run's scores, its published chances and its warning levels.

HEATCAST_HOME=HOME python benchmarks/published.py OUT_DIR      # for the home's newest forecast
"""

import sys

import numpy as np
import pandas as pd

from heatcast.sphere.regions import Region
from heatcast.verify.table import select
from heatcast_serving.api import catalogue
from heatcast_serving.products.stored.reading import Products


def print_scores(table: pd.DataFrame) -> None:
    table = table[table["lead_hours"] % 24 == 0]
    metrics = (
        "rmse",
        "crps",
        "spread_error_ratio",
        "crps_skill",
        "crps_skill_fair",
        "twcrps_skill",
        "twcrps_skill_fair",
    )
    for variable in table["variable"].unique():
        for system, metric in [
            ("persistence", "rmse"),
            ("climatology", "rmse"),
            *(("ensemble", metric) for metric in metrics),
        ]:
            rows = select(
                table, system, variable, metric, threshold="p95" if metric.startswith("tw") else None
            )
            cells = (f"{row.value:.3f} [{row.ci_low:.2f}, {row.ci_high:.2f}]" for row in rows.itertuples())
            print(variable, system, metric, *cells, sep=" | ")


def print_products(products: Products) -> None:
    metadata = products.metadata.model_dump()
    for product, skill in metadata["skill"].items():
        print(
            f"Brier skill of {product}:", *zip(skill["value"], skill["ci_low"], skill["ci_high"], strict=True)
        )
    print("Tenths of the chance of a hot day:", metadata["reliability"]["chance"]["value"])
    print("Observed frequency:", metadata["reliability"]["frequency"])
    for score, by_level in metadata["level_scores"].items():
        print(f"{score} by level, over all days:", [by_day[-1] for by_day in by_level["value"]])

    warned, known = np.zeros((2, *products.grid.shape))
    for position in range(len(products.starts)):
        levels = products.values("warning_level", position)
        warned += (levels >= 2).sum(axis=0)
        known += np.isfinite(levels).sum(axis=0)
    is_land = Region(name="land", land=True).fraction(products.grid) > 0.5
    print(
        f"Land cells at level 2 or more on over a tenth of the days: {np.mean((warned > known / 10)[is_land]):.2%}"
    )


if __name__ == "__main__":
    print_scores(pd.read_csv(f"{sys.argv[1]}/scores.csv"))
    newest = max(filter(None, map(catalogue.find, catalogue.ids())), key=lambda entry: entry.created)
    print_products(Products(newest.products_uri))
