"""Learn a map from context to uncertainty set, and score it."""

from training.data.history import History
from training.loop.layer_training import Learned, train_map
from training.loop.losses import CVaR, ExceedanceCost, Loss, Score
from training.loop.optimisers import SGD, Adam
from training.loop.redispatch_loss import RedispatchCost
from training.loop.trainer import Recipe, Training, train
from training.methods.registry import METHODS, fit
from training.methods.rules import Rule
from training.operation.schedule import Replay, Schedule
from training.policy.maps import MLP, LinearMap, Map
from training.policy.policy import Policy
from training.policy.policy_file import load_policy, save_policy
from training.policy.shapes import Shape
from training.samplers.neighbours import NearestErrors
from training.samplers.rescaled import RescaledErrors
from training.samplers.samplers import BinnedErrors, NormalErrors, PooledErrors, Sampler
from training.scoring.comparison import compare
from training.scoring.evaluation import evaluate
from training.settings import Settings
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
    "Learned",
    "LinearMap",
    "Loss",
    "Map",
    "NearestErrors",
    "NormalErrors",
    "Policy",
    "PooledErrors",
    "Recipe",
    "RedispatchCost",
    "Replay",
    "RescaledErrors",
    "Rule",
    "Sampler",
    "Schedule",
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
    "train_map",
]
