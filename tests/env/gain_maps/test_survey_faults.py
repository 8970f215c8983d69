"""No marker, spreadsheet error or summary row becomes a gain in silence, and no measurement is taken for one."""

import warnings

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from massive_mimo_env import Scenario, read_gain_map
from massive_mimo_env.scenario.gain_maps.reading import read_survey

NAMES = ["north", "east", "mill"]
GAINS = np.round(np.random.default_rng(1).normal(-110, 9, (200, 3)), 2)
UNHEARD = np.random.default_rng(2).random(GAINS.shape) < 0.2
UNHEARD[7] = True
HEARD = np.where(UNHEARD, -np.inf, GAINS)[~UNHEARD.all(axis=1)]


@pytest.fixture
def saved(tmp_path):
    def save(rows, header=NAMES):
        lines = [",".join(map(str, row)) for row in [header, *rows]]
        (tmp_path / "map.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "map.csv"

    return save


def marked(values, marker, where=UNHEARD):
    return np.where(where, marker, values.astype(object)).tolist()


@pytest.mark.parametrize("columns", [None, NAMES])
@pytest.mark.parametrize(
    ("values", "marker", "options"),
    [
        (-GAINS, 250, {"unit": "loss-db"}),
        (-GAINS, -1, {"unit": "loss-db"}),
        (GAINS + 20, 0, {"offset_db": -20}),
        (GAINS + 43, 100, {"offset_db": -43}),
        (GAINS, -200, {}),
        (GAINS, -999, {}),
        (GAINS, "--", {}),
        (10 ** (GAINS / 10), -1, {"unit": "linear"}),
        (10 ** (GAINS / 10), 1e-30, {"unit": "linear"}),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_a_marker_is_refused_until_it_is_named(saved, values, marker, options, columns):
    path = saved(marked(values, marker))
    with pytest.raises(ValueError, match="missing="):
        read_gain_map(path, columns=columns, **options)
    assert read_gain_map(path, columns=columns, missing=marker, **options) == pytest.approx(HEARD)


@pytest.mark.parametrize("share", [0.002, 0.7, 0.95])
def test_a_marker_is_found_however_often_it_stands(saved, share):
    where = np.arange(GAINS.size).reshape(GAINS.shape) * 37 % 600 < 600 * share
    for marker in (0, 100, -250):
        with pytest.raises(ValueError, match=f"missing={marker}\\."):
            read_gain_map(saved(marked(np.round(GAINS), marker, where)))


def test_two_markers_are_named_together_in_each_spelling(saved, cli):
    path = saved(marked(GAINS, np.where(np.arange(3) == 0, 0, -250)))
    with pytest.raises(ValueError, match=r"missing=\[-250, 0\]"):
        read_gain_map(path)
    assert '--missing "-250,0"' in cli("site", path)[2]
    path.with_name("site.toml").write_text('gain_map = "map.csv"\ngain_map_missing = [0, -250]')
    assert np.array_equal(Scenario.from_toml(path.with_name("site.toml")).gain_map.gains_db, HEARD)


def test_the_user_can_vouch_for_every_number_and_a_saved_map_is_not_judged_again(saved, tmp_path):
    gains = read_gain_map(saved(marked(GAINS, -250)), missing=[])
    assert np.array_equal(gains, np.where(UNHEARD, -250, GAINS))
    with pytest.raises(ValueError, match=r"-250.0. may stand for no signal"):
        Scenario(gain_map=gains)
    scenario = Scenario(gain_map=gains, allow_unusual=True)
    scenario.to_toml(tmp_path / "copy.toml")
    assert Scenario.from_toml(tmp_path / "copy.toml") == scenario


def test_a_floor_among_the_measurements_is_refused_until_the_user_says_what_it_is(saved):
    floored = np.maximum(GAINS, -120)
    with pytest.raises(ValueError, match="missing=-120"):
        read_gain_map(saved(floored))
    with pytest.raises(ValueError, match=r"-120.0 may stand for no signal"):
        Scenario(gain_map=floored)
    assert np.array_equal(read_gain_map(saved(floored), missing=[]), floored)


@pytest.mark.parametrize("seed", range(40))
def test_plain_measurements_are_read_without_a_word(saved, seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([12, 50, 1000]), rng.integers(1, 5)
    distances_m = 10 + 500 * np.sqrt(rng.random(shape))
    gains = np.round(-15 - 37.6 * np.log10(distances_m) + rng.normal(0, 8, shape), rng.choice([0, 1, 4]))
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(read_gain_map(saved(gains, [f"bs{n}" for n in range(shape[1])])), gains)


def test_one_impossible_value_is_named(tmp_path):
    linear = np.where(UNHEARD, 0, 10 ** (GAINS / 10)).astype(np.float32)
    linear[31, 1] = 350
    np.save(tmp_path / "map.npy", linear)
    with pytest.raises(ValueError, match="column 1 holds 350 at position 31"):
        read_gain_map(tmp_path / "map.npy", "linear")


@pytest.mark.parametrize("cell", ["#REF!", "=-104.77-3", True])
def test_a_workbooks_errors_and_bare_formulas_are_refused(tmp_path, cell):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("gains")
    for row in [NAMES, *GAINS.tolist()]:
        sheet.append(row)
    sheet["C201"] = cell
    book.save(tmp_path / "map.xlsx")
    for columns in (None, NAMES):
        with pytest.raises(ValueError, match=r"'mill'.* in row 201"):
            read_gain_map(tmp_path / "map.xlsx", columns=columns)
    assert np.array_equal(read_gain_map(tmp_path / "map.xlsx", columns=NAMES[:2]), GAINS[:, :2])


@pytest.mark.parametrize("columns", [None, NAMES])
@pytest.mark.parametrize(
    ("label", "cells", "place"),
    [
        ("Average", GAINS.mean(axis=0).round(), 200),
        ("Floor 1 Average", GAINS[:90].mean(axis=0), 90),
        ("平均", GAINS.mean(axis=0).round(2), 200),
        ("", GAINS.min(axis=0), 0),
        ("Streuung", GAINS.std(axis=0, ddof=1).round(2), 200),
    ],
    ids=["rounded", "subtotal", "any language", "no label", "deviation"],
)
def test_a_summary_row_is_refused(saved, label, cells, place, columns):
    rows = [[f"P{index}", *row] for index, row in enumerate(GAINS)]
    rows.insert(place, [label, *cells])
    with pytest.raises(ValueError, match="is a summary"):
        read_gain_map(saved(rows, ["point", *NAMES]), columns=columns)


@pytest.mark.parametrize("columns", [None, ["RSRP"]])
@pytest.mark.parametrize(("heading", "stations"), [("CellID", [101, 102, 103]), ("from", NAMES)])
def test_a_drive_test_is_told_how_to_pivot(saved, heading, stations, columns):
    rows = [[7.5 * n, n % 13, *reading] for n, row in enumerate(GAINS) for reading in zip(stations, row, strict=True)]
    with pytest.raises(ValueError, match=rf"pivot_table\(index=\['x', 'y'\], columns='{heading}', values='RSRP'"):
        read_gain_map(saved(rows, ["x", "y", heading, "RSRP"]), columns=columns)


def test_a_serving_cell_column_does_not_make_a_drive_test(saved):
    rows = [[7.5 * n, row.argmax(), *row] for n, row in enumerate(GAINS)]
    assert np.array_equal(read_gain_map(saved(rows, ["x", "cell", *NAMES]), columns=["east"]), GAINS[:, [1]])


def test_rows_without_their_last_empty_cells_are_padded_but_a_lone_short_row_is_refused(saved):
    short = np.arange(200) % 4 > 0
    path = saved([row[:2] if cut else row for row, cut in zip(GAINS, short, strict=True)])
    assert np.array_equal(read_gain_map(path), np.where(short[:, None] * [0, 0, 1], -np.inf, GAINS))
    with pytest.raises(ValueError, match="row 201 has 2 cells"):
        read_gain_map(saved([*GAINS[:-1], GAINS[-1, :2]]))


def test_a_column_of_remarks_is_left_out_with_a_notice_but_one_with_units_is_not(saved):
    rows = [[*row, ["indoor", "", "2 cars", "rain"][n % 4]] for n, row in enumerate(GAINS)]
    with pytest.warns(UserWarning, match="column 'remarks' holds only text, and is left out"):
        assert np.array_equal(read_gain_map(saved(rows, [*NAMES, "remarks"])), GAINS)
    with pytest.raises(ValueError, match="'mill' looks like text"):
        read_gain_map(saved([[*row[:2], f"{row[2]} dBm"] for row in GAINS]))


def test_a_mat_file_that_also_holds_a_string(tmp_path):
    def element(kind, content):
        return np.array([kind, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)

    def flags(array_class):
        return element(6, np.array([array_class, 0], "<u4").tobytes())

    # MATLAB stores a `string` as an opaque object, of class 17, which refers to its workspace by a small matrix.
    reference = flags(13) + element(5, np.array([1, 1], "<i4").tobytes()) + element(1, b"") + element(6, bytes(4))
    string = flags(17) + element(1, b"note") + element(1, b"MCOS") + element(1, b"string") + element(14, reference)
    savemat(tmp_path / "map.mat", {"G": GAINS})
    with (tmp_path / "map.mat").open("ab") as file:
        file.write(element(14, string))
    assert np.array_equal(read_gain_map(tmp_path / "map.mat"), GAINS)


@pytest.mark.parametrize("header", [["A", "B"], None])
@pytest.mark.parametrize(
    "row", [["#DIV/0!", ""], ["", "about -60"], ["#REF!", "#DIV/0!"], ["-60 dB", "<-120"], ["#####", ""]], ids=str
)
def test_a_bad_first_row_is_refused_as_a_later_one_is(row, header, saved):
    rows = GAINS[:, :2].tolist()
    for place in (0, 5):
        table = [*filter(None, [header]), *rows[:place], row, *rows[place:]]
        with pytest.raises(ValueError, match=f"in row {place + 1 + bool(header)}"):
            read_gain_map(saved(table[1:], table[0]))


@pytest.mark.parametrize("header", [[["A", "B"]], []])
@pytest.mark.parametrize("row", [["no signal", ""], ["#NV", "#NV"], ["weak", "strong"], ["?", "?"], ["", "x"]], ids=str)
def test_no_row_that_could_be_a_position_goes_in_silence(row, header, saved):
    table = [*header, row, *GAINS[:, :2].tolist()]
    with warnings.catch_warnings(action="error"):
        try:
            survey = read_survey(saved(table[1:], table[0]))
        except (ValueError, UserWarning) as objection:
            assert "row " in str(objection)
        else:  # it is the header, and is shown as such
            assert not header and all(row) and len(survey.gains_db) == len(GAINS)


def test_units_and_unheard_positions_below_the_header(saved):
    survey = read_survey(saved([["dB", "[dBm]", ""], ["NA", "NA", "NA"], *GAINS.tolist()]))
    assert (survey.stations, survey.unheard_positions, survey.gains_db.tolist()) == (NAMES, 1, GAINS.tolist())


def test_a_drive_test_log_whose_rows_end_in_a_tab(tmp_path):
    (tmp_path / "log.txt").write_text("Tech\tA\tB\n" + "".join(f"4G\t{a}\t{b}\t\n" for a, b, _ in GAINS))
    with pytest.warns(UserWarning, match="'Tech' holds only text"):
        assert read_gain_map(tmp_path / "log.txt").tolist() == GAINS[:, :2].tolist()


@pytest.mark.parametrize("columns", [None, NAMES])
def test_formulas_that_await_their_recalculation_are_refused(columns, tmp_path):
    import xlsxwriter

    def write(result):
        with xlsxwriter.Workbook(tmp_path / "map.xlsx") as book:
            sheet = book.add_worksheet()
            for number, row in enumerate([NAMES, *(10 ** (GAINS / 10)).tolist()]):
                sheet.write_row(number, 0, row)
            sheet.write_formula(3, 1, "=10^-9", value=result)
        return tmp_path / "map.xlsx"

    with pytest.raises(ValueError, match=r"'=10\^-9' in row 4"):
        read_gain_map(write(0), "linear", columns)
    assert read_gain_map(write(1e-9), "linear", columns)[2, 1] == -90  # as a spreadsheet program saves it


@pytest.mark.parametrize("shape", [(40, 40), (25, 60), (90, 30)])
@pytest.mark.parametrize("shadowing_db", [0, 8])
def test_one_stations_picture_is_called_a_grid_and_a_stack_of_them_is_read(shape, shadowing_db, tmp_path):
    def picture(x, y):
        rows, columns = np.indices(shape)
        noise = np.random.default_rng(x).normal(0, shadowing_db, shape)
        return -60 - 37 * np.log10(1 + np.hypot(rows - y, columns - x)) + noise

    np.save(tmp_path / "one.npy", picture(9, 12))
    for read in (lambda: read_gain_map(tmp_path / "one.npy"), lambda: Scenario(gain_map=picture(9, 12))):
        with pytest.raises(ValueError, match=r"looks like one grid.*np.stack"):
            read()
    np.save(tmp_path / "both.npy", np.stack([picture(9, 12), picture(20, 5)]))
    assert read_gain_map(tmp_path / "both.npy").shape == (np.prod(shape), 2)


def test_grey_levels_are_not_simply_called_losses(tmp_path):
    levels = np.random.default_rng(0).integers(60, 160, (2, 16, 16), dtype=np.uint8)
    np.save(tmp_path / "grey.npy", levels)
    with pytest.raises(ValueError, match=r"pixel values.*brighter.*loss-db"):
        read_gain_map(tmp_path / "grey.npy")
    assert read_gain_map(tmp_path / "grey.npy", "loss-db")[0].tolist() == (-levels[:, 0, 0].astype(int)).tolist()
