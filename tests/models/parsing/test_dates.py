"""Tables with dates, years and gaps, and runs that have an origin."""

import datetime as dt
import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import thetasweep as ts

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

MARCH = dt.date(2020, 3, 1)
YEARS = "time,value\n1950,100\n1951,300\n1952,500\n"


@pytest.fixture
def births(tmp_path):
    def load(text, origin=MARCH, times=(0, 30), events=(), **keys):
        if isinstance(text, str):
            (tmp_path / "births.csv").write_text(text, "utf-8")
            text = tmp_path / "births.csv"
        return ts.load(
            {
                "inputs": {"b": {"table": text, **keys}},
                "species": {"N": 0},
                "reactions": {"-> N": "b"},
                "events": [{"at": at, "set": {"N": 0}} for at in events],
                "run": {"times": times, "origin": origin},
            }
        )

    return load


def rows(study):
    curve = study.model.inputs["b"].curve
    return dict(zip(curve.times.tolist(), curve.values.tolist(), strict=True))


def dated(*dates):
    return "time,value\n" + "".join(f'"{date}",{n}\n' for n, date in enumerate(dates))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"),
        *("%d-%b-%y", "%a %d %B %Y", "%d%b%Y", "%m/%d/%y", "%Y-%m-%d %H:%M", "%Y-%b-%d"),
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S+09:00", "%m/%d/%Y %I:%M:%S %p", "%dth %B %Y"),
    ],
)
def test_a_column_of_dates_is_read_rightly_or_refused_for_its_order(births, form):
    random, read = np.random.default_rng(1), 0
    for _ in range(8):
        days = np.sort(random.choice(random.choice([8, 400]), 5, replace=False)).tolist()
        text = dated(*((MARCH + dt.timedelta(day)).strftime(form) for day in days))
        expected = dict(zip(days, range(5), strict=True))
        try:
            assert rows(births(text, times=400)) == expected
            read += 1
        except ts.StudyError as error:
            assert re.match("%[dm].%[dm]", form) and re.search("may be .* date_format", str(error))
        assert rows(births(text, times=400, date_format=form)) == expected
    assert read


def test_months_hours_and_summer_time(births):
    for months in (("2020-03", "2020-04"), ("Mar 2020", "April 2020")):
        assert rows(births(dated(*months))) == {0: 0, 31: 1}
    assert rows(births(dated("2020-03-01", "2020-03-01 06:00"))) == {0: 0, 0.25: 1}
    clocks = dated("2020-03-01T00:00+01:00", "2020-03-30T01:00+02:00")
    assert rows(births(clocks)) == {0: 0, 29: 1}
    assert rows(births(dated(20200301, 20200304), date_format="%Y%m%d")) == {0: 0, 3: 1}
    assert rows(births(dated("1665-06-20", "1665-07-01"), "19 June 1665")) == {1: 0, 12: 1}


def test_frames_and_lists_of_dates_equal_the_file(births):
    study = births("Time,Value\n2020-03-04,5\n2020-03-02,NA\n2020-03-01,1\nSource: a survey,\n")
    assert rows(study) == {0: 1, 3: 5}
    frame = pd.DataFrame({"value": [1, None, None, 5]}, pd.date_range(MARCH, periods=4))
    columns = {"time": [MARCH, "2020-03-04"], "value": [1, 5]}
    for table in (frame, frame.tz_localize("Asia/Tokyo"), frame.reset_index(names="time"), columns):
        assert births(table) == study


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "#N/A", "..", "-", "null"])
def test_a_gap_is_bridged(births, mark):
    study = births(f"time;value\n0;1,5\n1;{mark}\n2;3,5\n3;{mark}\n", None, [2])
    assert rows(study) == {0: 1.5, 2: 3.5}
    assert ts.mean_field(study).counts.item() == pytest.approx(5)


def test_a_table_may_follow_a_long_preamble(births):
    text = "# The time and the value, in 2 columns\n" * 500 + "time,value\n0,1\n"
    assert rows(births(text)) == {0: 1}


def test_a_number_that_may_mark_a_gap_needs_a_key(births):
    text = "time,value\n0,315\n1,-99.99\n2,317\n"
    with pytest.raises(ts.StudyError, match=r"line 3: .* missing = -99\.99"):
        births(text, None)
    assert rows(births(text, None, missing=-99.99)) == {0: 315, 2: 317}
    assert rows(births(text, None, missing=[]))[1] == -99.99


@pytest.mark.parametrize("times", [[0, 2], [1950, 1952], {"stop": 1952, "step": 2}])
def test_calendar_years_count_from_the_origin(births, times):
    study = births(YEARS, 1950, times)
    counts = ts.mean_field(study).counts
    assert counts.values.ravel() == pytest.approx([0, 600])
    assert counts.date.values.tolist() == [1950, 1952]
    with pytest.raises(ts.StudyError, match=r"inputs\.b: .* origin = 1950"):
        births(YEARS, None, times)
    assert births(YEARS, 1950, times, [1950.1]) == births(YEARS, 1950, times, [0.1])
    assert min(rows(births(YEARS, 0, times))) == 1950


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (dated("2020-03-01", "2020-03-02"), {"origin": None}, "origin = 2020-03-01"),
        (dated("2020-03-01", "2020-03-02"), {"origin": 2020}, "dates need run.origin"),
        (dated("2021-03-01", "2021-03-02"), {}, "wholly outside the run"),
        (dated("2019-03-01", "2019-03-02"), {}, "wholly outside the run"),
        (dated(43891, 43892), {}, "date_format"),
        (YEARS, {"times": 3000}, 'date_format = "%Y"'),
        (dated("03/04/2020", "04/04/2020"), {}, "may be 03 April 2020 or 04 March 2020"),
        (dated("2001-02", "2002-03"), {}, "may be two years"),
        (dated("20/03/14", "20/03/15"), {}, "may be"),
        (dated("13/03/2020", "03/14/2020"), {}, "line 3, column 'time': .* like those above"),
        (dated("2020-03-01", "2020-02-30"), {}, "line 3, column 'time': '2020-02-30' is not"),
        (dated("2020-03-01", "today"), {}, "line 3, column 'time': 'today' is not"),
        (dated("2020-03-01", ""), {}, "line 3, column 'time': the date is missing"),
        (dated("2020-03-01", "Total"), {}, "line 3"),
        (dated("2020-03-01", "2020-03-01"), {}, "2020-03-01, in line 3, follows 2020-03-01"),
        (dated("2020-03-01"), {"date_format": "%Q"}, "cannot use '%Q'"),
        ("time,value\n0,NA\n", {}, "has no values"),
        ("time,value\n0,1\n1,#DIV/0!\n", {}, "line 3, column 'value'"),
        ("day,value\n0,1\n", {}, "unknown column 'time'; choose from day, value"),
        (dated(0), {"times": ["2020-02-01"]}, "run.times: 2020-02-01 is before run.origin"),
        (dated(0), {"times": [MARCH], "origin": None}, "run.times: dates need run.origin"),
        (dated(0), {"times": 1e7}, "by the year 9999"),
        (dated(0), {"events": ["2020-03-05"], "origin": None}, "events.0.at: dates need"),
        (dated(0), {"events": ["03/04/2020"]}, "may be"),
        (dated(0), {"events": ["2020-03-05 + 7"]}, "would be a subtraction"),
        (dated(0), {"origin": "2020-03"}, "in full"),
        (dated(0), {"origin": "2020-03-01T00:00+02:00"}, "time zone"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_a_doubtful_time_is_refused_with_its_cause(births, text, keys, message):
    with pytest.raises(ts.StudyError, match=message):
        births(text, **keys)


def test_times_and_events_may_be_dates_in_every_form(births):
    text, day = dated("2020-02-28", "2020-03-20T12:00"), MARCH.replace
    weekly = {"start": 1, "step": 7, "stop": 20}
    study = births(text, MARCH, [0, 7, 14], [4.5, [1, 2], weekly, [2, 3, 4]])
    for times in (
        [MARCH, "2020-03-08", "15 March 2020"],
        {"stop": day(day=15), "step": 7},
        pd.date_range(MARCH, periods=3, freq="7D"),
        pd.date_range(MARCH, periods=3, freq="7D", unit="ns").values,
    ):
        events = [
            dt.datetime(2020, 3, 5, 12),
            ["2020-03-02", 2],
            {"start": day(day=2), "step": 7, "stop": "2020-03-21"},
            {"from": day(day=3), "to": day(day=5), "points": 3},
        ]
        assert births(text, "2020-03-01", times, events) == study
    for copy in (json.loads(json.dumps(study.to_dict())), study.to_toml()):
        assert ts.load(copy) == study
    assert rows(pickle.loads(pickle.dumps(study))) == rows(study) == {-2: 0, 19.5: 1}
    later = ts.load(study.to_toml(), ["run.origin=2020-03-02"])
    assert later == replace(study, run=replace(study.run, origin=day(day=2))) != study
    assert rows(later) == {-3: 0, 18.5: 1}
    assert "2020-03-01 to 2020-03-15" in repr(study) and "2020-02-28" in study._repr_html_()


def test_the_dataclasses_take_dates(births):
    table = {"time": [MARCH, dt.date(2020, 3, 9)], "value": [1, 2]}
    event = ts.Event({"N": 0}, at=dt.date(2020, 3, 3))
    model = ts.Model({"N": 0}, {"-> N": "b"}, inputs={"b": ts.InputTable(table)}, events=[event])
    run = ts.Run([dt.date(2020, 3, 31)], origin=MARCH)
    assert ts.Study(model, run) == births(table, MARCH, 30, [2])
    assert "2020-03-03" in repr(event)
    with pytest.raises(ts.StudyError, match="origin"):
        ts.Study(model, ts.Run(30))
