"""Choose among the breast cancer measurements, and plot the front of score against size.

Each of the ten measurements has three columns (mean, error and worst), which are kept or dropped
together. Needs the `sklearn` extra and pandas.
"""

import argparse

from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxpso.sklearn import SwarmFeatureSelector


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="subset-sizes.png", help="the file to draw in")
    plot = parser.parse_args(arguments).plot

    x, y = load_breast_cancer(return_X_y=True, as_frame=True)
    x, held_x, y, held_y = train_test_split(x, y, stratify=y, random_state=0)
    model = make_pipeline(StandardScaler(), KNeighborsClassifier())
    selector = SwarmFeatureSelector(
        model,
        feature_groups=[x.columns[first::10] for first in range(10)],
        fixed_features=["mean radius"],
        feature_cost=0.0005,  # a measurement must add 0.15 points of accuracy
        front_iterations=10,
        random_state=0,
    ).fit(x, y)
    print(f"of {selector.n_subsets_} subsets, chose:", ", ".join(selector.get_feature_names_out()))

    # The score that chose a subset flatters it, so each is also scored on rows that had no say.
    front = selector.front_
    held_out = [
        model.fit(x.loc[:, mask], y).score(held_x.loc[:, mask], held_y) for mask in front["support"]
    ]
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(front["n_features"], front["mean_test_score"], "o-", label="cross-validated")
    axes.plot(front["n_features"], held_out, "s--", label="held out")
    axes.axvline(selector.support_.sum(), color="grey", linewidth=1, label="chosen")
    axes.set(xlabel="features", ylabel="accuracy", xticks=front["n_features"])
    axes.set_title("Subsets that score more than any smaller one")
    axes.legend()
    figure.savefig(plot, dpi=150)
    print("wrote", plot)


if __name__ == "__main__":
    main()
