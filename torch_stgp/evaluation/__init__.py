"""Hold-outs, scores, baselines and plots."""

from torch_stgp.evaluation.evaluate import evaluate
from torch_stgp.evaluation.holdout import Holdout
from torch_stgp.evaluation.results import Evaluation, JointEvaluation
from torch_stgp.evaluation.scores import fit_percent

__all__ = ["Evaluation", "Holdout", "JointEvaluation", "evaluate", "fit_percent"]
