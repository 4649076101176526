"""Learn a map from context to uncertainty set, and score it."""

from training.comparison import compare
from training.conditional import NearestErrors, RescaledErrors
from training.evaluation import evaluate
from training.history import History
from training.losses import CVaR, ExceedanceCost, Loss, Score
from training.maps import MLP, LinearMap, Map
from training.methods import METHODS, fit
from training.optimisers import SGD, Adam
from training.policy import Policy
from training.policy_file import load_policy, save_policy
from training.samplers import BinnedErrors, NormalErrors, PooledErrors, Sampler
from training.settings import Settings
from training.shapes import Shape
from training.trainer import Recipe, Training, train
from training.workers import Workers

__all__ = [
    "METHODS",
    "MLP",
    "SGD",
    "Adam",
    "BinnedErrors",
    "CVaR",
    "ExceedanceCost",
    "History",
    "LinearMap",
    "Loss",
    "Map",
    "NearestErrors",
    "NormalErrors",
    "Policy",
    "PooledErrors",
    "Recipe",
    "RescaledErrors",
    "Sampler",
    "Score",
    "Settings",
    "Shape",
    "Training",
    "Workers",
    "compare",
    "evaluate",
    "fit",
    "load_policy",
    "save_policy",
    "train",
]
