"""Study 4: the error of steady advection, whose solution is exp(x + y)."""

from experiments.paper.samples import convergence
from experiments.paper.study import Report, Study


def run(study: Study) -> Report:
    return convergence(study, "steady", levels=4, floor=0.0)
