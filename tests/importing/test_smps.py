import pickle
import random
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from importing.smps_problems import Drawn

import pyomo_tsp as tsp

BAKERY = Path(__file__).parents[2] / "models" / "bakery"
FORMS = ["INDEP", "BLOCKS", "SCENARIOS"]
MODES = ["REPLACE", "ADD", "MULTIPLY"]

# Buy X at 1 now, or Y at 3 later, to meet a demand.
CORE = """NAME TINY
ROWS
 N COST
 G NEED
COLUMNS
 X COST 1 NEED 1
 Y COST 3 NEED 1
RHS
 RHS NEED 4
ENDATA
"""
TIME = "TIME TINY\nPERIODS LP\n X COST T1\n Y NEED T2\nENDATA\n"
DEMAND = "INDEP DISCRETE\n RHS NEED 2 0.75\n RHS NEED 6 0.25"


@pytest.fixture
def tiny(tmp_path):
    def write(stoch=DEMAND, bounds="", core=CORE, time=TIME):
        core = core.replace("ENDATA", f"BOUNDS\n{bounds}\nENDATA") if bounds else core
        for ending, text in {"cor": core, "tim": time, "sto": f"STOCH\n{stoch}\nENDATA"}.items():
            (tmp_path / f"tiny.{ending}").write_text(text)
        return tmp_path

    return write


def optimum(path, method="direct", **options):
    model, scenarios = tsp.read_smps(path, **options)
    result = tsp.solve(model, method, scenarios=scenarios)
    assert result.status == "optimal"
    return result.objective


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    mode=st.sampled_from(MODES),
    style=st.sampled_from(["fixed", "free", "dos", "gzip"]),
    explicit=st.booleans(),
)
def test_a_drawn_problem_is_read_back(form, seed, mode, style, explicit):
    drawn = Drawn(seed, form, mode, spaces=style == "fixed")
    with tempfile.TemporaryDirectory() as folder:
        drawn.write(Path(folder), style, explicit)
        assert optimum(folder) == pytest.approx(drawn.optimum(), rel=1e-6, abs=1e-6)


def mutate(text, rng):
    lines = text.split(b"\n")
    k = rng.randrange(len(lines))
    words = lines[k].split() or [b""]
    odd = b"nan inf -1e30 1e30 0 -1 1e-320 \xff \0 * ' SC BL UP FX N RHS a[1] a.b ENDATA".split()
    words[rng.randrange(len(words))] = rng.choice([b"", rng.choice(odd), rng.choice(text.split())])
    spot = rng.randrange(len(text))
    changed = [[], [lines[k]] * 2, [rng.choice(lines)], *[[b" " + b" ".join(words)]] * 4]
    return rng.choice(
        [
            text[:spot],
            text[:spot] + bytes([rng.randrange(256)]) + text[spot + 1 :],
            text.replace(rng.choice(text.split()), rng.choice(odd)),
            *(b"\n".join(lines[:k] + middle + lines[k + 1 :]) for middle in changed),
        ]
    )


def mutants_read(folder, seed, count):
    """How many of `count` mutants give a model. The rest must name a file and its line."""
    rng, read = random.Random(seed), 0
    Drawn(seed, FORMS[seed % 3], rng.choice(MODES)).write(folder, "fixed", seed % 2)
    for _ in range(count):
        file = rng.choice(sorted(folder.iterdir()))
        text = file.read_bytes()
        file.write_bytes(mutate(text, rng))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                scenarios = tsp.read_smps(folder)[1]
            assert scenarios["probability"].sum() == pytest.approx(1)
            assert np.isfinite(scenarios.select_dtypes("number")).all(axis=None)
            read += 1
        except tsp.DataError as error:
            assert re.search(r"drawn\.\w+(, line \d+: |: The second stage has int)", str(error))
        file.write_bytes(text)
    return read


@pytest.mark.parametrize("seed", range(6))
def test_a_mutated_file_gives_a_model_or_a_data_error(seed, tmp_path):
    assert 0 < mutants_read(tmp_path, seed, 40) < 40


@pytest.mark.parametrize("name", ["", "bakery", "bakery.cor", "bakery.tim", "bakery.sto"])
def test_any_of_the_files_names_the_problem(name):
    model, scenarios = tsp.read_smps(BAKERY / name)
    assert model.plan.OVEN.lb == 0 and model.plan.recourse.BREAD.ub is None
    assert scenarios["probability"].tolist() == pytest.approx([0.24, 0.06, 0.32, 0.08, 0.24, 0.06])


def test_several_stoch_files_share_a_core(tiny):
    folder = tiny()
    (folder / "tiny_high.sto").write_text("STOCH\nINDEP\n RHS NEED 9 1\nENDATA")
    assert optimum(folder / "tiny_high.sto") == pytest.approx(9)
    assert optimum(folder / "tiny.cor") == pytest.approx(5)
    with pytest.raises(tsp.DataError, match="several problems: tiny.sto, tiny_high.sto"):
        tsp.read_smps(folder)
    (folder / "tiny.tim").unlink()
    with pytest.raises(tsp.DataError, match="no time file"):
        tsp.read_smps(folder / "tiny.cor")


def test_a_block_is_drawn_jointly():
    model, scenarios = tsp.read_smps(BAKERY)
    drawn = tsp.sample(pickle.loads(pickle.dumps(model)), 20_000).value_counts(normalize=True)
    exact = scenarios.set_index(drawn.index.names)["probability"]
    assert drawn.to_dict() == pytest.approx(exact.to_dict(), abs=0.01)


@pytest.mark.parametrize(
    ("header", "numbers", "mean", "deviation"),
    [
        ("NORMAL", "10 T2 4", 10, 2),
        ("NORMAL ADD", "1 9", 5, 3),
        ("NORMAL MULTIPLY", "1 0.25", 4, 2),
        ("UNIFORM", "2 T2 8", 5, 3**0.5),
        ("UNIFORM MULTIPLY", "0.5 2", 5, 3**0.5),
        ("DISCRETE", "0.5 .25\n RHS NEED 1.5D0 .5\n RHS NEED .5 .25", 1, 0.5),
    ],
)
def test_a_random_param_carries_the_distribution(tiny, header, numbers, mean, deviation):
    model, scenarios = tsp.read_smps(tiny(f"INDEP {header}\n RHS NEED {numbers}"))
    assert (scenarios is None) == (header != "DISCRETE")
    drawn = tsp.sample(model, 4096, sampler="lhs")["indep[RHS,NEED]"]
    assert (drawn.mean(), drawn.std()) == pytest.approx((mean, deviation), rel=2e-3)


@pytest.mark.parametrize(("count", "rows"), [(100, 100_000), (101, None)])
def test_the_table_stops_at_100_000_outcomes(tiny, count, rows):
    sizes = {"RHS NEED": count, "Y COST": 100, "Y NEED": 10}
    lines = [f" {name} {k + 1} {1 / n}" for name, n in sizes.items() for k in range(n)]
    scenarios = tsp.read_smps(tiny("\n".join(["INDEP DISCRETE", *lines])))[1]
    assert rows == (None if scenarios is None else len(scenarios.drop_duplicates()))


def test_rough_probabilities_are_scaled(tiny):
    stoch = "INDEP DISCRETE" + "".join(f"\n RHS NEED {k} 0.33" for k in range(3))
    with pytest.warns(UserWarning, match="line 3.*sum to 0.99"):
        assert tsp.read_smps(tiny(stoch))[1]["probability"].tolist() == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("bounds", "lower", "upper", "integer"),
    [
        (" UP B X -2", None, -2, False),
        (" UP B X -2\n LO B X -5", -5, -2, False),
        (" MI B X\n UP B X 1e30", None, None, False),
        (" UP X 7\n PL X", 0, None, False),
        (" FR B X 0", None, None, False),
        (" FX B X 2.5", 2.5, 2.5, False),
        (" BV B X", 0, 1, True),
        (" BV X 1", 0, 1, True),
        (" LI B X 2", 2, None, True),
        (" ui b x 9 $ a comment", 0, 9, True),
    ],
)
def test_bound_types(tiny, bounds, lower, upper, integer):
    x = tsp.read_smps(tiny(bounds=bounds))[0].plan.X
    assert (x.lb, x.ub, x.is_integer()) == (lower, upper, integer)


def test_a_marked_column_with_no_bound_is_binary(tiny):
    core = CORE.replace(" X", " M 'MARKER' 'INTORG'\n X").replace(" Y", " M 'MARKER' 'INTEND'\n Y")
    assert optimum(tiny(core=core)) == pytest.approx(1 + 3 * (0.75 * 1 + 0.25 * 5))
    assert optimum(tiny(core=core, bounds=" LO B X 0")) == pytest.approx(5)


def test_a_rival_vector_is_left_out(tiny):
    folder = tiny("", core=CORE.replace("ENDATA", " B2 COST -7\n B2 NEED 9\nENDATA"))
    with pytest.warns(UserWarning, match="line 10: the vector B2 of RHS is left out"):
        model, scenarios = tsp.read_smps(folder)
    result = tsp.solve(model.clone(), scenarios=scenarios)
    assert result.objective == pytest.approx(4)
    assert "B2 of RHS is left out" in result.warnings[0]


@pytest.mark.parametrize(
    "sections",
    [
        "BOUNDS\n LO FIRST Y 1\n LO SECOND X 5",
        " OTHER COST -7",
        "BOUNDS\n UP LEAST X 3\n LO MOST X 1",
    ],
)
@pytest.mark.filterwarnings("ignore:.*several vectors")
def test_vectors_that_agree_are_read_as_one(tiny, sections):
    folder = tiny("", core=CORE.replace("ENDATA", f"{sections}\nENDATA"))
    peer = highspy.Highs()
    peer.silent()
    peer.readModel(str(shutil.copy(folder / "tiny.cor", folder / "peer.mps")))
    peer.run()
    model, scenarios = tsp.read_smps(folder)
    result = tsp.solve(model, scenarios=scenarios)
    assert result.objective == pytest.approx(peer.getObjectiveValue()) != 4
    assert "several vectors" in result.warnings[0]


@pytest.mark.parametrize("ending", ["cor", "tim", "sto"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub("(?m)^", " ", text),
        lambda text: re.sub("(?m)^ *", "\t", text),
        lambda text: re.sub("(?m)^ +", "", text),
        lambda text: re.sub(r"\n(?=\S)", "\n  ", text).lower(),
        lambda text: "# made by hand\n" + text.replace("\n", "\n  *a remark\n"),
        lambda text: re.sub(r"^(NAME|TIME|STOCH) *.*", r"\1\n TINY", text),
        lambda text: re.sub(r"^(NAME|TIME|STOCH) *.*", r"\1 20", text),
        lambda text: text.partition("\n")[2].replace("ENDATA", "END"),
        lambda text: text.replace("ENDATA", "ENDATA TINY").replace("PERIODS", "PERIOD"),
        lambda text: text.replace("PERIODS LP", "PERIODS\t2").replace("DISCRETE", "DISCRETE 2"),
        lambda text: re.sub(" T[12]", "", text).replace("0.75", "0.75 T2"),
        lambda text: text.replace("COST 3", "COST 3\n"),
        lambda text: (
            text.replace("ROWS", "ROWS\n N COST\n N A")
            .replace("A\n N COST", "A")
            .replace("COST 3", "COST 3 A 1")
        ),
    ],
)
def test_an_odd_layout_with_a_plain_meaning(tiny, ending, change):
    file = tiny() / f"tiny.{ending}"
    file.write_text(change(file.read_text()))
    assert optimum(file) == pytest.approx(5)


def test_a_fixed_format_with_a_margin(tmp_path):
    (drawn := Drawn(1, "SCENARIOS", "REPLACE", spaces=True)).write(tmp_path, "fixed")
    for file in tmp_path.iterdir():
        file.write_text(re.sub("(?m)^", "   ", file.read_text()))
    assert optimum(tmp_path) == pytest.approx(drawn.optimum())


@pytest.mark.parametrize(
    "listed",
    ["a.cor\nb.txt\nc.sto", "* mine\r\nc.sto b.txt a.cor", "old\\A.COR\n/no/b.txt\nc.sto\n"],
)
def test_files_are_listed_in_an_index_or_named_one_by_one(tiny, listed):
    folder = tiny()
    names = {"tiny.cor": "a.cor", "tiny.tim": "b.txt", "tiny.sto": "c.sto"}
    core, time, stoch = ((folder / old).rename(folder / new) for old, new in names.items())
    (index := folder / "all.smps").write_text(listed)
    assert optimum(index) == optimum(folder) == pytest.approx(5)
    assert optimum(core, time=time) == pytest.approx(5)
    assert optimum(core.rename(folder / "lp"), time=time, stoch=stoch) == pytest.approx(5)
    with pytest.raises(tsp.DataError, match="(?i)all.smps lists .*a.cor, and there is no such"):
        tsp.read_smps(index)
    with pytest.raises(tsp.OptionError, match="by keyword"):
        tsp.read_smps(core, time, stoch)


TWO_SCENARIOS = "SCENARIOS\n SC A ROOT 0.75 T2\n RHS NEED 2\n SC B ROOT 0.25 T2\n"


@pytest.mark.parametrize("method", ["direct", "auto"])
@pytest.mark.parametrize(
    ("stoch", "bounds", "cost"),
    [
        (DEMAND, " LO B X 5\n SC B X 9", 5.75),
        (DEMAND, " LO B X 12\n SC B X 20", 9),
        (TWO_SCENARIOS + " RHS NEED 6\n UP B Y 1", "", 5.75),
        (TWO_SCENARIOS + " UP B X 1", "", 5.5),
        (TWO_SCENARIOS + " RHS NEED -1e30", "", 2),
        (TWO_SCENARIOS + " RHS NEED 8 COST -4", "", 7.5),
        ("INDEP DISCRETE\n FX B Y 1 T2 0.5\n FX B Y 2 T2 0.5", "", 7.5),
        ("INDEP DISCRETE\n UP B Y 0 0.5\n UP B Y 1e30 0.5\n Y COST 0.5 1", "", 4),
        ("", "", 4),
    ],
)
def test_optima_worked_out_by_hand(tiny, stoch, bounds, cost, method):
    assert optimum(tiny(stoch, bounds), method) == pytest.approx(cost)


def test_integer_recourse_is_kept_relaxed_or_promoted(tiny):
    folder = tiny(DEMAND.replace("6", "6.5"), " UI B Y 10\n UP B X 2")
    assert optimum(folder) == pytest.approx(2 + 0.25 * 3 * 5)
    assert optimum(folder, relax=True) == pytest.approx(2 + 0.25 * 3 * 4.5)
    assert optimum(folder, first_stage=["Y"]) == pytest.approx(1.5 + 3 * 5)


@pytest.mark.parametrize(
    ("ending", "old", "new", "words"),
    [
        ("tim", "ENDATA", " CAKE CAKES NOON\nENDATA", "line 5: only problems of two stages"),
        ("tim", "HOURS", "HOUR", "line 4: unknown row 'HOUR'. Did you mean 'HOURS'?"),
        ("cor", "RHS\n", "QUADOBJ\n", "line 22: unknown section 'QUADOBJ'"),
        ("cor", "0.05", "0,05", "line 16: '0,05' is not a number"),
        ("cor", "ENDATA\n", "", "line 24: the file ends before ENDATA"),
        ("sto", "NOCAKE", "NOCAKES", "line 10: unknown column"),
        ("sto", "0.4", "0.2", "line 3: the probabilities that start here sum to 0.8"),
        ("sto", "CAKES", "BREADS", "line 9: this number already has a distribution, at line 3"),
        ("sto", "DISCRETE", "GAMMA", "line 2: INDEP GAMMA cannot be read"),
    ],
)
def test_an_error_names_the_file_and_line(tmp_path, ending, old, new, words):
    file = shutil.copytree(BAKERY, tmp_path / "copy") / f"bakery.{ending}"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(tsp.DataError, match=re.escape(f"bakery.{ending}, {words}")):
        tsp.read_smps(file)
