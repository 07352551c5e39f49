"""Study 3: the error of the norm as a quadrature rule, against closed forms."""

from experiments.paper.samples import convergence
from experiments.paper.study import Report, Study

# The boundary is placed to about this accuracy, and sums of thousands of weights are no better.
ROUND_OFF = 1e-13


def run(study: Study) -> Report:
    return convergence(study, "quadrature", levels=5, floor=ROUND_OFF)
