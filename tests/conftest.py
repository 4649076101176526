import json
import os
from contextlib import contextmanager
from typing import NamedTuple

import pytest
from threadpoolctl import threadpool_limits

from cases.cli import main
from training import Recipe


class Reply(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def pytest_addoption(parser):
    parser.addoption(
        "--without-training",
        action="store_true",
        help="run the tests marked `learns` with no epoch trained, and expect each to fail",
    )


def pytest_configure(config):
    if config.getoption("--without-training"):
        config.option.markexpr = ""  # Some of those tests are slow.


def pytest_collection_modifyitems(config, items):
    if config.getoption("--without-training"):
        items[:] = [item for item in items if item.get_closest_marker("learns")]
        for item in items:
            item.add_marker(pytest.mark.xfail(strict=True))


@pytest.fixture(autouse=True)
def training_switch(request, monkeypatch):
    if request.config.getoption("--without-training"):
        monkeypatch.setattr(Recipe, "__post_init__", lambda recipe: vars(recipe).update(epochs=0))


@pytest.fixture(autouse=True)
def no_progress_lines(monkeypatch):
    """On a busy machine, any phase may last long enough to write one to standard error."""
    monkeypatch.setattr("cases.runs.progress.FIRST_SECONDS", 1e6)


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capfd.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Reply(status, *capfd.readouterr())

    return call


@pytest.fixture
def disk_that_fails(monkeypatch):
    """Within it, every epoch is saved, and the write after the first `writes` raises `fault`."""

    @contextmanager
    def failing(writes, fault):
        countdown = iter(range(writes))

        def fsync(_):
            if next(countdown, None) is None:
                raise fault

        with monkeypatch.context() as patch:
            patch.setattr("cases.runs.job.CHECKPOINT_SECONDS", 0)
            patch.setattr(os, "fsync", fsync)
            yield

    return failing


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("cases.report.page.embed", lambda _: [])
