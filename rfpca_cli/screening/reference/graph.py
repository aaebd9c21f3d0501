"""The graph that links each item to its nearest ones."""

import numpy as np

from rfpca_cli.arrays import Bools, Ints


def components(chosen: Bools, links: Ints) -> list[Bools]:
    """The connected sets of the chosen items. `links` has a row of other items for each item.

    SciPy has this, but importing it would take a fifth of a second.
    """
    starts, places = np.nonzero(chosen[:, None] & chosen[links])
    ends, labels = links[starts, places], np.arange(len(links))
    while (labels[starts] != labels[ends]).any():
        np.minimum.at(labels, starts, labels[ends])
        np.minimum.at(labels, ends, labels[starts])
        labels = labels[labels]
    return [labels == label for label in np.unique(labels[chosen])]
