"""The whole job is killed or stopped, and the same command finishes it."""

import random
import re
import shutil
import signal

import pytest

import qmdask
from tests.cluster.faults import PASS_2, Journal, Tripwire
from tests.deploy.sample import BLOCKS, assert_same_model, contents

# The first path that each stage touches.
STAGES = {
    "pass 1": r"model\.zarr",
    "solve": r"decomposition-\w+\.npz",
    "pass 2": r"/model-",
    "commit": r"/claim-",
}
KILLS = ["pass 1"] * 30 + ["solve"] * 15 + ["pass 2"] * 30 + ["commit"] * 25


@pytest.fixture(scope="module")
def lengths(fit, tmp_path_factory):
    """How many file operations each stage makes."""
    folder = tmp_path_factory.mktemp("journal")
    fit(folder / "model.zarr", fault=Journal(folder / "journal")).finish()
    paths = (folder / "journal").read_text("utf-8").splitlines()
    starts = [
        next(i for i, path in enumerate(paths) if re.search(pattern, path))
        for pattern in STAGES.values()
    ]
    return {s: b - a for s, a, b in zip(STAGES, starts, [*starts[1:], len(paths)], strict=True)}


def random_kill(stage, lengths, seed):
    share = random.Random(seed).random()
    if stage == "commit":  # its few decisive steps come first, and then many removals
        share **= 4
    return Tripwire(signal.SIGKILL, STAGES[stage], int(share * lengths[stage]))


@pytest.mark.parametrize(("seed", "stage"), list(enumerate(KILLS)))
def test_a_killed_fit_resumes_to_the_same_model(fit, store, expected, lengths, seed, stage):
    fit(store, fault=random_kill(stage, lengths, seed)).finish(-signal.SIGKILL)
    try:
        qmdask.load(store)
    except qmdask.QmdaskError:
        pass
    else:
        assert stage == "commit"
        assert_same_model(store, expected)
    groups = len(list(store.glob("work-*/*-*-*.npz")))
    written = len(list(store.glob("work-*/model-*/rows-*.npz")))

    log = fit(store).finish()

    assert_same_model(store, expected)
    assert len(list(store.iterdir())) == 2  # the root's metadata and one model
    if stage == "pass 1" and groups:
        assert f"resuming with {groups} of {BLOCKS // 16} groups" in log
    if stage == "pass 2":
        assert "decomposition: resumed" in log
        assert "selection: resumed" in log
        assert not written or f"resuming with {written} of {BLOCKS} blocks" in log


@pytest.fixture(scope="module")
def older(fit, tmp_path_factory):
    store = tmp_path_factory.mktemp("older") / "model.zarr"
    fit(store, r=3).finish()
    return store


@pytest.mark.parametrize(
    ("pattern", "count", "survivor"),
    [
        (r"decomposition-\w+\.npz", 0, "old"),
        (PASS_2, 0, "old"),
        (r"/claim-.*partial", 1, "old"),  # before the claim
        (r"/claim-.*partial", 3, "old"),  # between the claim and the switch
        (r"^c\.\d+", 20, "new"),  # while the old model is being removed
    ],
)
def test_a_killed_replacement_leaves_a_whole_model(
    fit, store, older, expected, pattern, count, survivor
):
    shutil.copytree(older, store)
    kill = Tripwire(signal.SIGKILL, pattern, count)
    fit(store, "--overwrite", fault=kill).finish(-signal.SIGKILL)
    assert_same_model(store, contents(older) if survivor == "old" else expected)

    fit(store, "--overwrite").finish()
    assert_same_model(store, expected)
    assert len(list(store.iterdir())) == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_fit_within_a_few_blocks(fit, store, expected, number):
    log = fit(store, fault=Tripwire(number, r"/weights/c\.\d", 60)).finish(128 + number)
    assert log.endswith("qmdask: stopped: Run the same command again to resume.\n")
    written = len(list(store.glob("work-*/model-*/rows-*.npz")))
    assert 0 < written < BLOCKS / 2

    assert f"resuming with {written} of {BLOCKS} blocks" in fit(store).finish()
    assert_same_model(store, expected)


def test_other_settings_or_changed_input_do_not_resume(fit, data, store, older, tmp_path):
    source = shutil.copytree(data, tmp_path / "pulse.zarr")
    fit(store, source=source, fault=Tripwire(signal.SIGKILL, PASS_2)).finish(-signal.SIGKILL)
    assert "other settings or input" in fit(store, "--center", "none", source=source).finish(1)

    chunk = source / "c" / "7" / "0"
    moved = chunk.rename(tmp_path / "chunk")
    shutil.copyfile(source / "c" / "20" / "0", chunk)
    assert "other settings or input" in fit(store, source=source).finish(1)
    moved.replace(chunk)

    # Another r needs the same decomposition, and nothing else that was kept.
    log = fit(store, source=source, r=3).finish()
    assert "decomposition: resumed" in log
    assert "selection: resumed" not in log
    assert_same_model(store, contents(older))
