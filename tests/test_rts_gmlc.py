"""tools/rts_gmlc.py, on RTS-GMLC itself and on a small invented system in its layout."""

import errno
from pathlib import Path

import pytest

import pyomo_tsp as tsp
from models import wind_investment
from tools.rts_gmlc import FREE, LOAD, NETWORK, WIND, main

TABLES = ["buses.csv", "hours.csv", "lines.csv", "plants.csv"]
BUS, BRANCH, GEN = (NETWORK / name for name in ("bus.csv", "branch.csv", "gen.csv"))


def series(names, first, last):
    return f"Year,Month,Day,Period,{names}\n2020,1,2,1,{first}\n2020,1,2,24,{last}\n"


SOURCES = {
    BUS: "Bus ID,Area,MW Load\n1,7,10\n2,7,30\n",
    BRANCH: "UID,From Bus,To Bus,X,Cont Rating\nA,1,2,0.1,50\n",
    GEN: "GEN UID,Bus ID,Fuel,PMax MW,Fuel Price $/MMBTU,VOM,"
    "HR_avg_0,HR_incr_1,HR_incr_2,HR_incr_3\n"
    "gas,1,NG,60,3,1,12000,7000,8000,9000\natom,2,Nuclear,90,0.5,0,10000,0,0,0\n"
    "farm,2,Wind,40,0,0,0,0,0,0\ndam,1,Hydro,9,0,0,0,0,0,0\n"
    "field,1,Solar,9,0,0,0,0,0,0\nroof,2,Solar,9,0,0,0,0,0,0\n",
    LOAD: series(7, 80, 95.54),
    WIND: series("farm", 10, 40),
    FREE[0]: series("dam", 1, 2),
    FREE[1]: series("field", 3, 4),
    FREE[2]: series("roof", 5, 6),
}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path, text in SOURCES.items():
        Path("clone", path).parent.mkdir(parents=True, exist_ok=True)
        Path("clone", path).write_text(text)
    return Path("clone")


def contents(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


def test_the_tables_of_the_manual_are_reproduced(data, tmp_path):
    if not (source := data / "rts-gmlc" / "source").is_dir():
        pytest.skip("rts-gmlc/source in PYOMO_TSP_DATA must hold a clone of RTS-GMLC")
    assert main([str(source), str(tmp_path)]) == 0
    for name in TABLES:
        made, known = (folder / name for folder in (tmp_path, data / "rts-gmlc"))
        assert made.read_text().splitlines() == known.read_text().splitlines(), name


def test_a_small_system(clone):
    assert main(["clone", "new/tables"]) == 0
    assert contents("new/tables") == {
        "buses.csv": "bus,area,share\n1,7,0.25\n2,7,0.75\n",
        "lines.csv": "line,from,to,reactance,limit\nA,1,2,0.1,50\n",
        "plants.csv": "plant,bus,fuel,capacity,cost\ngas,1,NG,60,25.0\natom,2,Nuclear,90,5.0\n",
        "hours.csv": "scenario,load[7],wind[2],free[1],free[2]\n"
        "01-02 00h,80,0.25,4,5\n01-02 23h,95.5,1,6,6\n",
    }


@pytest.mark.parametrize("missing", SOURCES, ids=lambda path: path.stem)
def test_a_missing_file_is_named_and_no_folder_is_made(clone, missing, capsys):
    (clone / missing).unlink()
    assert main(["clone", "tables"]) == 2
    assert f"{clone / missing} is missing" in capsys.readouterr().err
    assert not Path("tables").exists()


@pytest.mark.parametrize(
    ("file", "text", "fault"),
    [
        (BUS, "", "cannot be read"),
        (BUS, "Bus ID,Area,MW Load\n", "no rows"),
        (BRANCH, SOURCES[BRANCH].replace(",X,", ",R,"), "no column 'X'"),
        (GEN, SOURCES[GEN].replace(",90,", ",many,"), "'PMax MW' in row 3"),
        (LOAD, series(7, 80, ""), "'7' in row 3"),
        (WIND, series("other", 1, 2), "names other"),
        (FREE[2], SOURCES[FREE[2]].replace("2020,1,2,24,6\n", ""), "the same hours"),
    ],
)
def test_a_broken_file_is_named_and_old_tables_stay(clone, file, text, fault, capsys):
    main(["clone", "tables"])
    before = contents("tables")
    (clone / file).write_text(text)
    assert main(["clone", "tables", "--overwrite"]) == 2
    message = capsys.readouterr().err
    assert str(clone / file) in message and fault in message
    assert contents("tables") == before


def test_other_data_are_replaced_only_on_request(clone, capsys):
    Path("tables").mkdir()
    Path("tables/hours.csv").write_text("mine")
    assert main(["clone", "tables"]) == 2
    assert "hours.csv holds other data" in capsys.readouterr().err
    assert contents("tables") == {"hours.csv": "mine"}
    assert main(["clone", "tables", "--overwrite"]) == main(["clone", "tables"]) == 0
    assert sorted(contents("tables")) == TABLES


def test_a_full_disk_leaves_the_old_tables(clone, monkeypatch, capsys):
    Path("tables").mkdir()
    Path("tables/buses.csv").write_text("mine")
    write = Path.write_bytes

    def fill_up(path, content):
        write(path, content[:9])
        if path.name == "hours.csv":
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert main(["clone", "tables", "--overwrite"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert contents("tables") == {"buses.csv": "mine"}


@pytest.mark.long
def test_the_merchant_is_proved_on_a_year_of_hours(data):
    model = wind_investment.create_model(data / "rts-gmlc", "merchant", [107])
    result = tsp.solve(model, scenarios=data / "rts-gmlc" / "hours.csv")
    assert result.status == "optimal" and result.objective == pytest.approx(454.79928)
    assert result.favour.objective == pytest.approx(454.734, abs=5e-4)
    assert result.favour.safe_objective == pytest.approx(454.797, abs=5e-4)
