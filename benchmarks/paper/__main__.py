import warnings

from benchmarks import paper
from benchmarks.common import main
from benchmarks.paper.classification import faces, signs
from benchmarks.paper.simulations import accuracy, convergence, robustness, timing, weights
from rfpca_cli import RfpcaWarning

warnings.simplefilter("ignore", RfpcaWarning)  # the convergence table reports what did not converge
main(paper.__doc__, {run.__name__: run for run in (convergence, accuracy, robustness, weights, timing, signs, faces)})
