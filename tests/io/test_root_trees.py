"""Files that ROOT itself wrote; see tests/data/from_root/write_trees.py."""

import shutil

import awkward as ak
import numpy as np
import pytest
import uproot
from hit_files import write_parquet, write_rntuple, write_ttree
from tracks import DATA

import fastkf
from fastkf._io.hits.hit_file import open_hits
from fastkf._io.hits.layout import make_layout

FOLDER = DATA / "from_root"
TREES = FOLDER / "trees.root"
X = [[10 * i + k + 0.5 for k in range(i % 4 + 1)] for i in range(12)]
HITS = {
    "hit_x": X,
    "hit_y": [[-x for x in track] for track in X],
    "hit_z": [[100.0 * k for k in range(len(track))] for track in X],
}


def read(path, chunk_mb=1e-4, **options):
    return ak.concatenate(list(fastkf.read_hits(path, chunk_mb=chunk_mb, **options)))


def assert_hits(found):
    assert found.event.tolist() == list(range(12))
    assert {name: found[name].tolist() for name in HITS} == HITS


@pytest.mark.parametrize("chunk_mb", [1e-4, 1])
@pytest.mark.parametrize(
    "tree",
    [
        *("packed", "truncated", "packed_class", "packed_structs", "packed_padded"),
        *("padded", "padded_class", "leaf_list"),
        *("split", "dotted", "unsplit", "structs", "structs_unsplit", "nested", "every_leaf"),
        *("with_friends", "with_indexed_friend", "day/run/hits", "day/run/hits;1"),
    ],
)
def test_hits_are_the_same_however_root_stored_them(tree, chunk_mb):
    assert_hits(read(f"{TREES}:{tree}", chunk_mb, copy="*"))


@pytest.mark.parametrize("name", ["merged.root", "rntuple.root"])
def test_merged_files_and_rntuples_are_read(name):
    assert_hits(read(FOLDER / name, copy="*"))


def test_a_list_of_leaves_may_hold_its_own_count():
    with open_hits(TREES, make_layout({}, tree="counted_leaf_list"), list) as hits:
        (batch,) = hits.batches(1000)
    assert ak.unflatten(batch.hits["hit_x"], np.diff(batch.offsets)).tolist() == X


def test_every_kind_of_leaf_is_copied_with_its_type(caplog):
    found = read(TREES, tree="every_leaf", copy="*")
    for number, code in enumerate("bBhHiIqQlLfd?"):
        values = ak.to_numpy(found[f"leaf{number}"][3])
        assert (values.dtype, values.tolist()) == (code, np.arange(4).astype(code).tolist())
    assert "not copied" in caplog.text
    assert "text, tracks, histogram" in caplog.text


def test_packed_members_of_fixed_size_are_read():
    found = read(TREES, tree="packed_class", copy=["fixed", "coarse"])
    np.testing.assert_allclose(found.fixed_2, [[1, -2]] * 12, atol=2 * np.pi / 2**16)
    assert found.coarse.tolist() == [2.5] * 12


def test_floats_packed_into_a_range_are_right_to_their_last_bit():
    fitter = fastkf.Fitter("mini-ical")
    packed, plain = (
        read(FOLDER / n, fitter=fitter) for n in ("double32_range.root", "reference_hits.root")
    )
    assert 0 < ak.max(abs(packed.hit_x - plain.hit_x)) < 1e-4


def test_a_name_in_two_structs_must_be_chosen():
    path, fitter = FOLDER / "same_named_branches.root", fastkf.Fitter("mini-ical")
    with pytest.raises(fastkf.InputError, match=r"any of raw\.x, aligned\.x.*--column hit_x=NAME"):
        read(path, fitter=fitter)
    right = read(FOLDER / "reference_hits.root", fitter=fitter)
    for mark in "./":
        found = read(path, fitter=fitter, columns={c: f"aligned{mark}{c}" for c in "xyz"})
        assert found.hit_x.tolist() == right.hit_x.tolist()


def test_two_branches_of_one_name_are_numbered():
    with pytest.raises(fastkf.InputError, match="any of x#1, x#2"):
        read(TREES, tree="twice")
    assert_hits(read(TREES, tree="twice", columns={"x": "x#1"}))
    assert read(TREES, tree="twice", columns={"x": "x#2"}).hit_x[0, 0] == 100.5


def test_a_count_of_another_name_must_be_named():
    with pytest.raises(fastkf.InputError, match="--column nhit=used"):
        read(TREES, tree="padded_odd_count")
    assert_hits(read(TREES, tree="padded_odd_count", columns={"nhit": "used"}))
    assert ak.all(ak.num(read(TREES, tree="padded", columns={"nhit": ""}).hit_x) == 4)


def padded(filler):
    return {
        n: ak.to_numpy(ak.fill_none(ak.pad_none(v, 4, clip=True), filler)) for n, v in HITS.items()
    }


@pytest.mark.parametrize("write", [write_ttree, write_rntuple, write_parquet])
@pytest.mark.parametrize("filler", [0.0, -999.0])
def test_padding_is_cut_by_a_count_and_refused_without_one(tmp_path, write, filler):
    counts = ak.to_numpy(ak.num(X))
    assert_hits(read(write(tmp_path / "a", padded(filler) | {"nHits": counts})))
    with pytest.raises(fastkf.InputError, match=r"looks like padding.*--column nhit="):
        read(write(tmp_path / "b", padded(filler)))
    with pytest.raises(fastkf.InputError, match="counts 5 hits, but hit_x has room for 4"):
        read(write(tmp_path / "c", padded(filler) | {"nhit": counts + 1}))


def test_padded_arrays_may_hold_several_tracks(tmp_path):
    track = np.tile([7, 8, 7, 8], (12, 1))
    columns = padded(0.0) | {"nhit": ak.to_numpy(ak.num(X)), "track": track, "adc": track * 2}
    found = read(write_ttree(tmp_path / "a", columns), copy="adc")
    assert found.hit_x[:5].tolist() == [[0.5], [10.5], [11.5], [20.5, 22.5], [21.5]]
    assert found.adc[:5].tolist() == [[14], [14], [16], [14, 14], [16]]


@pytest.mark.parametrize(
    ("tree", "options", "message"),
    [
        ("with_short_friend", {}, "friend tree short has 5 entries for the 12"),
        ("every_leaf", {"columns": {"x": "histogram"}}, "histogram holds TH1F"),
        ("every_leaf", {"copy": "text"}, "text holds string"),
        ("packed_unsplit", {}, "uproot cannot read hits"),
        ("packed_structs_unsplit", {}, "uproot cannot read hits"),
        ("day/hits", {}, r"no tree 'day/hits'.*day/run/hits \(TTree\)"),
    ],
)
def test_what_cannot_be_read_is_named(tree, options, message):
    with pytest.raises(fastkf.InputError, match=message) as refusal:
        read(TREES, tree=tree, **options)
    assert "damaged" not in str(refusal.value)


def test_a_lost_friend_is_a_warning_or_part_of_the_error(tmp_path, caplog):
    assert_hits(read(TREES, tree="with_lost_friend"))
    assert "friend trees are left out: depths (no such file" in caplog.text
    with pytest.raises(fastkf.InputError, match=r"need hit_z.*left out: deep \(no such file"):
        read(shutil.copy(TREES, tmp_path), tree="with_friends")


def test_a_friend_is_an_input_to_resume_and_is_never_replaced(tmp_path):
    for name in "trees.root", "friend.root":
        shutil.copy(FOLDER / name, tmp_path)
    stack = [fastkf.Plane(sigma=1), fastkf.Slab("vacuum", 100)] * 4
    job = (
        f"{tmp_path}/trees.root:with_friends",
        tmp_path / "o.root",
        fastkf.Fitter(fastkf.Detector(stack)),
    )
    assert fastkf.fit_files(*job).tracks == 12
    assert fastkf.fit_files(*job, resume=True).files[0].skipped
    with pytest.raises(fastkf.InputError, match="is an input"):
        fastkf.fit_files(job[0], tmp_path / "friend.root", job[2], overwrite=True)
    with uproot.update(tmp_path / "friend.root") as file:
        file["note"] = "aligned again"
    with pytest.raises(fastkf.InputError, match="has changed"):
        fastkf.fit_files(*job, resume=True)
