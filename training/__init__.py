"""Learn a map from context to uncertainty set, and score it."""

from training.comparison import compare
from training.evaluation import evaluate
from training.history import History
from training.losses import CVaR, ExceedanceCost, Loss, Score
from training.maps import LinearMap, Map
from training.methods import METHODS, fit
from training.optimisers import SGD, Adam
from training.policy import Policy
from training.policy_file import load_policy, save_policy
from training.samplers import BinnedErrors, NormalErrors, PooledErrors, Sampler
from training.settings import Settings
from training.trainer import Recipe, Training, train

__all__ = [
    "METHODS",
    "SGD",
    "Adam",
    "BinnedErrors",
    "CVaR",
    "ExceedanceCost",
    "History",
    "LinearMap",
    "Loss",
    "Map",
    "NormalErrors",
    "Policy",
    "PooledErrors",
    "Recipe",
    "Sampler",
    "Score",
    "Settings",
    "Training",
    "compare",
    "evaluate",
    "fit",
    "load_policy",
    "save_policy",
    "train",
]
