"""The formats of stored files, and the migrations that bring each earlier version up to date.

A migration takes the JSON of any version and returns that of the newest, so no other module knows
of older ones. Study files need none, since each version has only added keys.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pomodel import InputError, checks
from pomodel.errors import listing
from pomodel.files import PathLike, read_json
from sensitivity.core import WarmStarts
from training.data.features import UNRECORDED
from training.data.grid_state import PEAKS

Document = dict[str, Any]

_DIGESTS = ("data_sha256", "periods_sha256", "model_sha256")
_OUTDATED = "outdated"
"""Stands for a digest that an earlier release did not store, or computed in another way."""

_BUNDLED_STUDIES = ("case5", "case5-b", "case2000", "rts", "rts-day")
"""Those of the releases whose digests are outdated. Their files changed with each release."""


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
        """Bring a document from `read_as_stored` up to date. Messages name its `path`."""
        try:
            return self.migrate(document) | self.header
        except KeyError as error:
            raise InputError(f"{path} is a damaged {self.words}: {error} is missing.") from None
        except (TypeError, AttributeError) as error:
            raise InputError(f"{path} is a damaged {self.words}: {error}") from None


def _migrate_policy(policy: Document) -> Document:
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


def _migrate_checkpoint(checkpoint: Document) -> Document:
    content = checkpoint["content"]
    content["policy"] = _migrate_policy(content["policy"]) | POLICY.header
    if checkpoint["version"] < 5:
        state = content["state"]
        if content["policy"]["method"] == "prescribed":
            # Its stages were planned for baselines that may be tuned otherwise today.
            content["state"] = {"scores": state.get("scores", [])}
    if checkpoint["version"] < 6:
        # The study may be modelled otherwise today. The weights are kept, but the method is tested
        # again, so that all methods of a run meet the same model.
        content["outcomes"] = None
        # Warm starts change only the speed, so a run can do without them.
        content["batch_starts"] = content["sample_starts"] = WarmStarts().stored()
    return checkpoint


def _migrate_run_record(record: Document) -> Document:
    if record["version"] < 7:
        record = _outdate_digests(record)
    if record["version"] < 8 and "model_sha256" in record:
        record["model_sha256"] = _OUTDATED
    return record


def _migrate_summary(summary: Document) -> Document:
    if summary["version"] < 2 and "seeds" not in summary:
        summary = _outdate_digests(summary)
    return summary


def _outdate_digests(record: Document) -> Document:
    """Mark the digests of a run record or a summary that cannot be compared with today's."""
    record["settings"] = {"recourse": "affine"} | record["settings"]
    record["data_sha256"] = _OUTDATED
    if "model_sha256" in record:
        record["model_sha256"] = _OUTDATED
    record["periods_sha256"] = record.get("periods_sha256") or _OUTDATED
    record["study_defaults"] = record.get("study_defaults") or {}
    return record


def align_for_resuming(saved: Document, today: Document) -> tuple[Document, list[str]]:
    """Make a migrated run record comparable with the record of the run that is to continue it.

    What an earlier release did not record is taken to be as it is today, and the hashes of the
    input files stand in for its digests. Returns the record and any warnings for the user.

    Raises:
        InputError: A file was edited, and may now have test periods that the run was trained on.
    """
    if saved["data_sha256"] != _OUTDATED:
        return _with_todays_model(saved, today), []
    edited = _edited_inputs(saved, today)
    split_is_unknown = "history" in today["inputs"] and saved["periods_sha256"] == _OUTDATED
    if split_is_unknown and {"study", "history"} & set(edited):
        raise InputError(
            f"the {listing(edited)} file has changed, and the test periods may have too"
        )
    aligned = _with_todays_digests(saved, today)
    for key in ("planning", "study_defaults"):
        aligned[key] = today.get(key, {}) | saved.get(key, {})
    options = today["solver"]["options"] | saved["solver"].get("options", {})
    aligned["solver"] = saved["solver"] | {"options": options}
    if not edited:
        return aligned, []
    warning = (
        f"The {listing(edited)} file is not the one that the run began with. Its weights are kept, "
        "and every method is tested on the study as it is now."
    )
    return aligned, [warning]


def align_for_opening(saved: Document, today: Document, is_reread: bool) -> Document:
    """Make a migrated summary comparable with the digests that its study has `today`.

    If the study `is_reread` from files that were edited, its digests stay outdated, and so differ.
    """
    if saved["data_sha256"] != _OUTDATED or (is_reread and _edited_inputs(saved, today)):
        return saved
    return _with_todays_digests(saved, today)


def _with_todays_digests(saved: Document, today: Document) -> Document:
    """Replace the outdated digests, or all of them if the study's files are the same."""
    has_files = "study" in saved["inputs"] and "study" in today["inputs"]
    is_unedited = has_files and not _edited_inputs(saved, today)
    aligned = dict(saved)
    for key in _DIGESTS:
        if key in saved and key in today and (is_unedited or saved[key] == _OUTDATED):
            aligned[key] = today[key]
    return aligned


def _with_todays_model(saved: Document, today: Document) -> Document:
    """Replace an outdated digest of the user's OPF, if today's run has an OPF of the user's too."""
    if saved.get("model_sha256") == _OUTDATED and "model_sha256" in today:
        return saved | {"model_sha256": today["model_sha256"]}
    return saved


def _edited_inputs(saved: Document, today: Document) -> list[str]:
    """The roles, such as "network", of the user's input files whose hashes have changed."""
    before = saved["inputs"]
    now = today["inputs"]
    if before.get("study", {}).get("file") in _BUNDLED_STUDIES:
        return []
    return [
        role for role in before if role in now and before[role]["sha256"] != now[role]["sha256"]
    ]


POLICY = Format("pomodel-policy", "policy file", 7, _migrate_policy)
CHECKPOINT = Format("pomodel-checkpoint", "checkpoint", 6, _migrate_checkpoint)
RUN_RECORD = Format("pomodel-run", "run record", 8, _migrate_run_record)
SUMMARY = Format("pomodel-summary", "summary", 2, _migrate_summary)
