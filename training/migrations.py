"""The formats of stored files, and the migrations that bring each earlier version up to date.

A migration takes the JSON of any version and returns that of the newest, so no other module knows
of older ones. Study files need none, since each version has only added keys.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pomodel import InputError, checks
from pomodel.files import PathLike, read_json
from training.data.features import UNRECORDED
from training.data.grid_state import PEAKS

Document = dict[str, Any]


@dataclass(frozen=True)
class Format:
    """A kind of JSON file. `words` name it in messages, and `version` is the one written today."""

    name: str
    words: str
    version: int
    migrate: Callable[[Document], Document]

    @property
    def header(self) -> Document:
        """The first entries of every such file."""
        return {"format": self.name, "version": self.version}

    def read(self, path: PathLike) -> Document:
        """The content of a file, in today's version."""
        return self.migrated(self.read_as_stored(path), path)

    def read_as_stored(self, path: PathLike) -> Document:
        """The content of a file, once it is known to be of this format and not too new."""
        document = read_json(path, self.words)
        if document.get("format") != self.name:
            raise InputError(f'{path} is no {self.name} file: it lacks "format": "{self.name}".')
        version = checks.whole_number(document.get("version"), f"{path}: version", 1)
        if version > self.version:
            raise InputError(
                f"{path} has format version {version}, but this release reads up to "
                f"{self.version}. Upgrade pomodel."
            )
        return document

    def migrated(self, document: Document, path: PathLike) -> Document:
        """What `read_as_stored` gave for this `path`, in today's version."""
        try:
            return self.migrate(document) | self.header
        except KeyError as error:
            raise InputError(f"{path} is a damaged {self.words}: {error} is missing.") from None
        except (TypeError, AttributeError) as error:
            raise InputError(f"{path} is a damaged {self.words}: {error}") from None


def _policy(policy: Document) -> Document:
    version = policy["version"]
    if version < 2:
        policy["recourse"] = "affine"
    if version < 3:
        policy["features"]["timezone"] = UNRECORDED
    if version < 6:
        policy["fallback"] = None
    if version < 7 and "trained_on" in policy["details"]:
        _complete_trained_on(policy)
    return policy


def _complete_trained_on(policy: Document) -> None:
    """A horizon shows in a policy's features or its grid. Its length does not, and is set to 24."""
    record = policy["details"]["trained_on"]
    uses_peaks = set(PEAKS) & set(policy["features"]["names"])
    had_a_horizon = "ramps" in record or "storage" in record or uses_peaks
    record["horizon"] = 24 if had_a_horizon else 1
    if "calibration" in policy["details"]:
        record["unlisted"] = ["the periods of its calibration"]


def _checkpoint(checkpoint: Document) -> Document:
    content = checkpoint["content"]
    content["policy"] = _policy(content["policy"]) | POLICY.header
    if checkpoint["version"] < 5:
        # The study may be modelled otherwise today. The weights are kept, but the method is tested
        # again, so that all methods of a run meet the same model.
        content["outcomes"] = None
        content["memory"] = {"keys": [], "screens": []}
        content["screens"] = []
        state = content["state"]
        if content["policy"]["method"] == "prescribed":
            # Its stages were planned for baselines that may be tuned otherwise today.
            content["state"] = {"scores": state.get("scores", [])}
    return checkpoint


def _run_record(record: Document) -> Document:
    if record["version"] < 7:
        record = _without_digests(record)
    return record


def _summary(summary: Document) -> Document:
    if summary["version"] < 2 and "seeds" not in summary:
        summary = _without_digests(summary)
    return summary


def _without_digests(record: Document) -> Document:
    """For a run record or a summary whose hashes are not computed in the same way today.

    None stands for what cannot be compared. The hashes of the input files then serve in its place.
    """
    record["settings"] = {"recourse": "affine"} | record["settings"]
    record["data_sha256"] = None
    if "model_sha256" in record:
        record["model_sha256"] = None
    record.setdefault("periods_sha256", None)
    record.setdefault("study_defaults", None)
    return record


POLICY = Format("pomodel-policy", "policy file", 7, _policy)
CHECKPOINT = Format("pomodel-checkpoint", "checkpoint", 5, _checkpoint)
RUN_RECORD = Format("pomodel-run", "run record", 7, _run_record)
SUMMARY = Format("pomodel-summary", "summary", 2, _summary)
