import warnings

from benchmarks import paper
from benchmarks.common import main
from benchmarks.paper.classification import faces, signs
from benchmarks.paper.projection import options
from benchmarks.paper.simulations import accuracy, convergence, robustness, timing, weights
from rfpca_cli import RfpcaWarning

warnings.simplefilter("ignore", RfpcaWarning)  # the convergence table reports what did not converge
sections = convergence, accuracy, robustness, weights, timing, signs, faces, options
main(paper.__doc__, {section.__name__: section for section in sections})
