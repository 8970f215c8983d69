"""Recordings as people save them. Octave wrote the files in `data/octave`, by the script that lies there."""

import pickle

import h5py
import numpy as np
import pytest
from recordings import made_up, save_v73
from scipy import sparse
from support import DATA

from massive_mimo_env import RecordedGains, Scenario, read_recorded_gains

OCTAVE = DATA / "octave"
SAMPLE, RECEIVER, TRANSMITTER = np.indices((5, 3, 3)) + 1
SIGNAL = (100 + 10 * RECEIVER + SAMPLE)[..., 0]
INTERFERENCE = RECEIVER + 0.1 * TRANSMITTER + 0.01 * SAMPLE
GAINS = RecordedGains(SIGNAL, INTERFERENCE, 0.5)
AXES = ("signal[user, sample]", "interference[receiver, transmitter, sample]", "noise")
READABLE = ["v6.mat", "v7.mat", "hdf5.mat"]


@pytest.mark.parametrize("name", READABLE)
def test_octaves_files_are_read_as_size_shows_them(name):
    assert read_recorded_gains(OCTAVE / name, *AXES) == GAINS
    assert read_recorded_gains(OCTAVE / name, "narrow[user, sample]", AXES[1], "0.5") == GAINS
    assert read_recorded_gains(OCTAVE / name, f"res.{AXES[0]}", f"/res/links/{AXES[1]}", 0.5) == GAINS


@pytest.mark.parametrize("name", READABLE)
@pytest.mark.parametrize(
    ("variable", "message"), [("cells", "cell array.*cat"), ("thin", r"sparse.*full\(x\)"), ("res.label", "no plain")]
)
def test_a_variable_that_is_no_plain_array_is_named(name, variable, message):
    with pytest.raises(ValueError, match=message):
        read_recorded_gains(OCTAVE / name, f"{variable}[user, sample]", *AXES[1:])


@pytest.mark.parametrize(("name", "kind"), [("binary.mat", "-binary"), ("zip.mat", "-zip"), ("text.mat", "text")])
def test_octaves_own_formats_are_named(name, kind):
    with pytest.raises(ValueError, match=f"Octave's {kind}.*-v7"):
        read_recorded_gains(OCTAVE / name, *AXES)


def save_with_torch(path):
    pytest.importorskip("torch").save({"signal": SIGNAL}, path)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (save_with_torch, "torch.save"),
        (lambda path: np.savez(path, {"signal": SIGNAL}), r"such as a dict.*\*\*the_dict"),
        (lambda path: path.write_bytes(pickle.dumps(SIGNAL)), "a pickle"),
        (lambda path: sparse.save_npz(path, sparse.csr_matrix(SIGNAL)), "toarray"),
    ],
)
def test_pythons_other_formats_are_named(save, message, tmp_path):
    save(tmp_path / "gains.npz")
    with pytest.raises(ValueError, match=message):
        read_recorded_gains(tmp_path / "gains.npz", *AXES)


def test_axes_that_h5write_has_reversed_get_the_text_that_reads_them(tmp_path):
    with h5py.File(tmp_path / "gains.h5", "w", userblock_size=1024) as file:
        file.update({"run/signal": SIGNAL, "run/interference": INTERFERENCE.swapaxes(1, 2)})
    with pytest.raises(ValueError, match="ALL axes") as refusal:
        read_recorded_gains(tmp_path / "gains.h5", f"/run/{AXES[0]}", f"/run/{AXES[1]}", 0.5)
    advised = str(refusal.value).split('"')[1::2]
    assert read_recorded_gains(tmp_path / "gains.h5", *advised, 0.5) == GAINS


def test_a_struct_in_v73_is_read_also_under_the_header_of_version_7_0(tmp_path):
    path = tmp_path / "gains.mat"
    save_v73(path, **{"res/signal": SIGNAL.T, "res/interference": INTERFERENCE.transpose(1, 2, 0)})
    path.write_bytes(path.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0"))
    for separator in "./":
        assert read_recorded_gains(path, *(f"res{separator}{axes}" for axes in AXES[:2]), 0.5) == GAINS


def test_of_many_arrays_the_largest_are_listed_and_the_rest_counted(tmp_path):
    np.savez(tmp_path / "all.npz", **{f"x{number}": 1.0 for number in range(30)}, big=INTERFERENCE)
    with pytest.raises(ValueError, match=r"has big \(5, 3, 3\), .* and 11 more"):
        read_recorded_gains(tmp_path / "all.npz")


def test_samples_that_are_empty_or_have_underflowed_are_named():
    signal, interference, noise = made_up(samples=40)
    with pytest.raises(ValueError, match="samples 34 to 39"):
        RecordedGains(np.where(np.arange(40)[:, None] < 34, signal, 0), interference, noise)
    signal[7, 1] = 1e-9
    with pytest.raises(ValueError, match=r"underflowed in samples 7 .*float16"):
        RecordedGains(signal.astype(np.float16), interference, noise)


@pytest.mark.parametrize("diagonal", [lambda signal: signal.astype(np.float32), lambda signal: signal + 0.1])
def test_a_signal_that_is_counted_twice_is_named(diagonal):
    signal, interference, noise = made_up()
    interference[:, range(3), range(3)] = diagonal(signal)
    with pytest.raises(ValueError, match="diagonal"):
        RecordedGains(signal, interference, noise)


def test_few_samples_get_a_notice():
    def notes(samples):
        return Scenario(recorded_gains=RecordedGains(*made_up(samples)), recorded_part="test").samples_notes

    assert "So few samples" in notes(16)[-1] and len(notes(200)) == 1


NAMES = {"signal": "s[sample, user]", "interference": "i[sample, receiver, transmitter]", "noise": 1}


def test_a_virtual_dataset_is_read_only_while_its_source_is_there(tmp_path):
    signal, interference, _ = made_up()
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["values"] = interference
    layout = h5py.VirtualLayout(interference.shape, float)
    layout[:] = h5py.VirtualSource("part.h5", "values", interference.shape)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["s"] = signal
        file.create_virtual_dataset("i", layout)
    assert read_recorded_gains(tmp_path / "all.h5", **NAMES) == RecordedGains(signal, interference)
    h5py.File(tmp_path / "part.h5", "w").close()
    with pytest.raises(ValueError, match="has no such dataset"):
        read_recorded_gains(tmp_path / "all.h5", **NAMES)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(ValueError, match=r"part\.h5, which is missing: put that file back\.$"):
        read_recorded_gains(tmp_path / "all.h5", **NAMES)


def test_integers_that_netcdf_has_packed_are_unpacked(tmp_path):
    packed = np.arange(1, 13, dtype=np.int16).reshape(4, 3)
    interference = made_up(samples=4)[1]
    with h5py.File(tmp_path / "packed.nc", "w") as file:
        file["s"], file["i"] = packed, interference
        file["s"].attrs.update(scale_factor=[0.001], add_offset=[2.0], _FillValue=np.int16([-32767]))
    assert read_recorded_gains(tmp_path / "packed.nc", **NAMES) == RecordedGains(0.001 * packed + 2, interference)
    with h5py.File(tmp_path / "packed.nc", "r+") as file:
        file["s"][2, 1] = -32767
    with pytest.raises(ValueError, match=r"sample 2, user 1 .* is missing"):
        read_recorded_gains(tmp_path / "packed.nc", **NAMES)


@pytest.mark.parametrize("kind", ["soft", "external", "hard"])
def test_a_link_is_read_as_its_target(kind, tmp_path):
    signal, interference, _ = made_up()
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["values"] = signal
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["a/first"], file["i"] = signal, interference
        file["a/circle"] = h5py.SoftLink("/")
        file["broken"] = h5py.ExternalLink("gone.h5", "values")
        links = {"soft": h5py.SoftLink("/a/first"), "external": h5py.ExternalLink("other.h5", "values")}
        file["s"] = links.get(kind, file["a/first"])
    assert read_recorded_gains(tmp_path / "links.h5", **NAMES) == RecordedGains(signal, interference)
    with pytest.raises(ValueError, match="a link whose target is missing"):
        read_recorded_gains(tmp_path / "links.h5", **NAMES | {"signal": "broken[sample, user]"})
