import codecs
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from builders import block, stocking
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tsp as tsp
from models import power_procurement
from pyomo_tsp.scenarios.files import formats

CLEAN = pd.DataFrame(
    {
        "scenario": ["dry", "wet", "NA"],
        "demand[NA]": [1234.5, 987.25, 12000.0],
        "demand[Zürich]": [1.0, -2.5, 3.0],
        "rate[a,1]": [0.1, 0.2, 0.3],
        "probability": [0.5, 0.25, 0.25],
    }
)

HEAD = 'scenario,NA,Zürich,"rate[a,1]",probability\n'


def model():
    m, b = block()
    b.demand = tsp.RandomParam(["NA", "Zürich"])
    b.rate = tsp.RandomParam(["a"], [1])
    return m


def quietly(path, m, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return tsp.read_scenarios(path, m, **options)


def long(frame):
    keys = [name for name in ("scenario", "probability") if name in frame]
    return frame.melt(keys, var_name="name")


def text(change, encoding="utf-8", **style):
    return lambda frame, path: path.write_bytes(
        change(frame.to_csv(index=False, **style)).encode(encoding)
    )


def cells(form, **style):
    def save(frame, path):
        numbers = [name for name in frame if name not in ("scenario", "probability")]
        frame.assign(**{name: frame[name].map(form) for name in numbers}).to_csv(
            path, index=False, **style
        )

    return save


def workbook(frame, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"Read me": ["notes"]}).to_excel(writer, sheet_name="Cover", index=False)
        frame.to_excel(writer, sheet_name="Data", startrow=2, startcol=1)
        writer.sheets["Data"]["A1"] = "Demand, in MW"


def with_header(change):
    return lambda frame, path: frame.rename(columns=change).to_csv(path, index=False)


WAYS = {
    "plain": text(str),
    "tabs": text(str, sep="\t"),
    "utf-8 with a mark": text(str, "utf-8-sig"),
    "utf-16": text(str, "utf-16", sep="\t"),
    "utf-16 without a mark": text(str, "utf-16-be"),
    "windows code page": text(lambda s: s.replace("\n", "\r\n"), "cp1252"),
    "old mac": text(lambda s: s.replace("\n", "\r"), "mac_roman"),
    "decimal commas": text(str, sep=";", decimal=","),
    "quoted decimal commas": text(str, decimal=","),
    "excel's sep line": text(lambda s: "sep=;\n" + s, sep=";"),
    "title": text(lambda s: "Demand, by zone\nSource: the meter\n\n" + s),
    "empty rows": text(lambda s: s.replace("\n", "\n\n,,,,\n")),
    "trailing commas": text(lambda s: s.replace("\n", ",,\n")),
    "spaces": text(lambda s: s.replace("\t", " \t "), sep="\t"),
    "unquoted subscripts": text(lambda s: s.replace('"', "")),
    "thousands": cells("{:,.2f}".format),
    "thousands with points": cells(
        lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")), sep=";", decimal=","
    ),
    "thousands with spaces": cells(lambda v: f"{v:,.2f}".replace(",", "\u00a0")),
    "letter case": with_header(lambda name: f" {name.upper()} "),
    "full names": with_header(lambda name: "plan." * ("[" in name) + name),
    "bare labels": with_header(
        lambda name: name.removeprefix("demand[").removesuffix("]") if "demand" in name else name
    ),
    "columns reversed": lambda frame, path: frame.iloc[:, ::-1].to_csv(path, index=False),
    "index column": lambda frame, path: frame.to_csv(path),
    "long": lambda frame, path: long(frame).to_csv(path, index=False),
    "long with decimal commas": lambda frame, path: long(frame).to_csv(path, sep=";", decimal=","),
    "long with probability rows": lambda frame, path: frame.melt(
        "scenario", var_name="Name"
    ).to_csv(path),
    "xlsx": workbook,
    "long xlsx": lambda frame, path: workbook(long(frame), path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "indexed parquet": lambda frame, path: frame.set_index("scenario").to_parquet(path),
    "parquet indexed by probability": lambda frame, path: frame.set_index(
        [name for name in ("scenario", "probability") if name in frame]
    ).to_parquet(path),
    "long parquet": lambda frame, path: long(frame).to_parquet(path),
}


@pytest.mark.parametrize("way", WAYS)
def test_an_ordinary_file_reads_as_the_clean_one(way, tmp_path):
    WAYS[way](CLEAN, path := tmp_path / "table.xlsx")
    before = path.read_bytes()
    pd.testing.assert_frame_equal(quietly(path, model()), CLEAN, check_exact=True)
    assert path.read_bytes() == before


@pytest.mark.parametrize("way", WAYS)
def test_measured_hours_saved_in_every_way(way, data, tmp_path):
    m = power_procurement.create_model()
    clean = quietly(data / "new-england" / "demand-2024.csv", m).head(20)
    WAYS[way](clean, path := tmp_path / "table.xlsx")
    pd.testing.assert_frame_equal(quietly(path, m), clean, check_exact=True)


@settings(max_examples=60)
@given(
    values=st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=3),
    style=st.sampled_from([{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"sep": ";"}]),
)
def test_numbers_survive_to_the_last_bit(values, style, tmp_path_factory):
    frame = CLEAN.assign(**{"demand[NA]": values})
    frame.to_csv(path := tmp_path_factory.mktemp("bits") / "t.csv", index=False, **style)
    assert quietly(path, model())["demand[NA]"].tolist() == values


@pytest.mark.parametrize("chances", [("75%", "25 %"), ("75", "25"), ("0.75", "0.25")])
def test_percentages(chances, tmp_path):
    (path := tmp_path / "t.csv").write_text(
        f"{HEAD}a,1,1,1,{chances[0]}\nb,1,1,1,{chances[1]}\n", "utf-8"
    )
    assert quietly(path, model())["probability"].tolist() == [0.75, 0.25]


def test_a_code_page_is_chosen_by_the_models_names(tmp_path):
    m, b = block()
    b.demand = tsp.RandomParam(["Омск"])
    (path := tmp_path / "t.csv").write_text("scenario;Омск\nзима;5\n", "cp1251")
    with pytest.warns(UserWarning, match="cp1251"):
        assert tsp.read_scenarios(path, m).iloc[0].tolist() == ["зима", 5]


def test_extra_columns_are_noted():
    m = power_procurement.create_model()
    result = tsp.solve(m, scenarios=tsp.sample(m, 5).assign(comment="cold"))
    assert "'comment'" in result.warnings[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEAD + "a,1,1,1,0.5\n\nb,1,,1,0.5", "row 4, column 'Zürich'.*missing"),
        (HEAD + "a,1,1,1,0.5\nb,1,1", "row 3, column 'rate.*missing"),
        (HEAD + "a,1,n/a,1,1", "row 2, column 'Zürich'.*'n/a' is not a number"),
        (HEAD + "a,NaN,1,1,1", "row 2, column 'NA'"),
        (HEAD + "a,TRUE,1,1,1", "row 2, column 'NA'.*not a number"),
        (HEAD + "a,1,-inf,1,1", "row 2, column 'Zürich'.*infinite"),
        (HEAD + "a,1,1,1,1.5\nb,1,1,1,-0.5", "row 3, column 'probability'.*negative"),
        (HEAD + "a,1,1,1,0.5\nb,1,1,1,0.4", "sum to 0.9"),
        (HEAD + 'a,"1,234",1,1,1', "row 2, column 'NA'.*two ways"),
        (HEAD + 'a,"1,5",2.5,1,1', "decimal comma, but.*decimal point"),
        (HEAD + "a,1,234,1,1,1", "row 2, column 6.*more cells"),
        (HEAD + '"a,1,1,1,0.5\nb,1,1,1,0.5', "row 2.*quote"),
        ("NA;Zürich;rate[a,1]\n1.234;5;6", "row 2, column 'NA'.*two ways"),
        ("NA,Zurich,rate[a,1]\n1,2,3", "no column for demand.Zürich.*Did you mean 'Zürich'"),
        ("NA,Zürich,rate[a,1],demand[NA]\n1,2,3,4", "given twice, by column 1.*column 4"),
        ("NA,Zürich,rate[a,1],prob\n1,2,3,1", "Did you mean 'probability'"),
        (
            "scenario,name,value\na,NA,1\na,Zürich,1\na,rate[a,1],1\nb,NA,1",
            "row 5.*scenario b.*Zürich. is missing",
        ),
        ("scenario,name,value\na,NA,1\na,Zürich,1\na,rate[a,1],1\na,na,2", "row 5.*twice.*row 2"),
        ("scenario,name,value\na,NA,1\na,Zürich,x\na,rate[a,1],1", "row 3, column 'value'"),
        ("NA\tZürich\trate[a,1]\n1.234\t987\t6", "row 2, column 'NA'.*two ways"),
        (HEAD + "a,1,2,3,0.5\nb,4,5,6,0.5\nTotal,5,7,9,1", "row 4 holds the sums"),
        ("NA,Zürich,rate[a,1],odds\n1,2,3,0.3\n1,2,4,70%", "'odds'.*sums to 1"),
        (HEAD, "no rows"),
        ("", "empty"),
        ("PK\x03\x04 torn", "xlsx"),
        ("PAR1 torn", "Parquet"),
        ("a\0b,c,d,e,f,g,h", "binary"),
    ],
)
def test_a_broken_file_is_named_with_its_cause(content, words, tmp_path):
    (path := tmp_path / "broken.csv").write_text(content, "utf-8")
    with pytest.raises(tsp.DataError, match=f"broken.csv.*{words}"):
        tsp.read_scenarios(path, model())


@pytest.mark.parametrize(("decimal", "value"), [(".", 1234), (",", 1.234)])
def test_an_option_settles_a_doubtful_number(decimal, value, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(codecs.BOM_UTF8 + f'{HEAD}a,"1,234",1,1,1'.encode())
    assert tsp.read_scenarios(path, model(), decimal=decimal)["demand[NA]"][0] == value


def test_a_declared_decimal_comma_is_obeyed_in_a_file_that_looks_plain(tmp_path):
    (path := tmp_path / "t.tsv").write_text("NA\tZürich\trate[a,1]\n1.234\t5\t6\n", "utf-8")
    assert tsp.read_scenarios(path, model(), decimal=",")["demand[NA]"][0] == 1234


def test_a_point_far_down_a_file_of_decimal_commas_is_not_misread(tmp_path):
    top = "scenario;NA;Zürich;rate[a,1]\n" + "".join(f"{k}.1.2024;1,5;2;3\n" for k in range(300))
    (path := tmp_path / "t.csv").write_text(top + "last;1.234;2;3", "utf-8")
    assert tsp.read_scenarios(path, model())["demand[NA]"].tolist()[-2:] == [1.5, 1234]
    path.write_text(top + "last;1.25;2;3", "utf-8")
    with pytest.raises(tsp.DataError, match="decimal comma, but.*row 302.*decimal point"):
        tsp.read_scenarios(path, model())


def test_three_decimals_between_tabs_are_noted(tmp_path):
    (path := tmp_path / "t.tsv").write_text("NA\tZürich\trate[a,1]\n1.234\t2.345\t3.456", "utf-8")
    with pytest.warns(UserWarning, match="as decimals"):
        assert tsp.read_scenarios(path, model())["demand[NA]"][0] == 1.234


def test_a_formula_without_a_value_and_a_compressed_file(tmp_path):
    CLEAN.assign(**{"demand[NA]": [1, "=1+1", 3]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(tsp.DataError, match="row 3.*formula =1.1 has no saved value"):
        tsp.read_scenarios(tmp_path / "t.xlsx", model())
    CLEAN.to_csv(tmp_path / "t.csv.gz")
    with pytest.raises(tsp.DataError, match="compressed"):
        tsp.read_scenarios(tmp_path / "t.csv.gz", model())


def test_a_shared_label_is_ambiguous(tmp_path):
    (path := tmp_path / "t.csv").write_text(f"{HEAD}a,1,1,1,1", "utf-8")
    m = model()
    m.plan.wind = tsp.RandomParam(["NA"])
    with pytest.raises(tsp.DataError, match=r"demand\[NA\] or wind\[NA\]"):
        tsp.read_scenarios(path, m)


def test_a_hole_in_a_dataframe():
    m = power_procurement.create_model()
    frame = tsp.sample(m, 3)
    frame.iloc[1, 2] = np.nan
    with pytest.raises(tsp.DataError, match=r"row 1, column 'demand\[VT\]'"):
        tsp.solve(m, scenarios=frame)


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as writer:
        CLEAN.to_excel(writer, sheet_name="2023")
        CLEAN.assign(**{"demand[NA]": 7}).to_excel(writer, sheet_name="2024")
    with pytest.raises(tsp.DataError, match="'2023', '2024'"):
        tsp.read_scenarios(path, model())
    assert tsp.read_scenarios(path, model(), sheet="2024")["demand[NA]"][0] == 7


def test_limits_missing_files_and_missing_extras(tmp_path, monkeypatch):
    CLEAN.to_excel(path := tmp_path / "hours.xlsx")
    with pytest.raises(tsp.DataError, match="Did you mean 'hours.xlsx'"):
        tsp.read_scenarios(tmp_path / "hour.xlsx", model())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(tsp.MissingExtraError, match=r"pip install .*\[excel\]"):
        tsp.read_scenarios(path, model())
    monkeypatch.setattr(formats, "MAX_BYTES", 100)
    with pytest.raises(tsp.LimitError, match="past the limit"):
        tsp.read_scenarios(path, model())


@pytest.mark.parametrize("units", ["MW,MW", "(kg a day),", "$/MWh,p.u.", "[t],-"])
def test_a_row_of_units_is_skipped_with_a_note(units, tmp_path):
    (tmp_path / "t.csv").write_text(f"d[0],d[1]\n{units}\n１２．５,－３\n1,2\n", "utf-8")
    with pytest.warns(UserWarning, match="row 2 was read as units"):
        read = tsp.read_scenarios(tmp_path / "t.csv", stocking([[1, 0], [0, 1]], [1, 1]))
    assert read.to_numpy().tolist() == [[12.5, -3], [1, 2]]


@pytest.mark.parametrize("first", ["n/a,n/a", "MW,5", "-,-", "(12),(3)", "10²,1"])
def test_other_text_under_the_header_is_refused(first, tmp_path):
    (tmp_path / "t.csv").write_text(f"d[0],d[1]\n{first}\n1,2\n", "utf-8")
    with pytest.raises(tsp.DataError, match="row 2"):
        tsp.read_scenarios(tmp_path / "t.csv", stocking([[1, 0], [0, 1]], [1, 1]))
