import pytest
import yaml

from vrcli.config import load_study
from vrcli.config.table_files import read_table_file
from vrcli.errors import ConfigError

CURVE = {"points": [0.5, 1250], "values": [0.02, -0.035]}
GRID = {"points": [[0, 0.5], [90, 110]], "values": [[0.3, 0.2], [0.25, 0.125]]}
CONFIG = """\
sde: {equations: ["dX = f(t) dW"], initial: {X: 0}, horizon: 1}
tables:
  f: {file: data/f.csv}
payoff: X^2
estimators: {smc: {steps: 2, paths: 100}}
"""


def read(tmp_path, data):
    (tmp_path / "f.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_table_file(tmp_path / "f.csv")


@pytest.mark.parametrize(
    "data",
    [
        "0.5,0.02\n1250,-0.035",
        "\ufefft,r\r\n0.5,0.02\r\n1250,-3.5E-2\r\n",
        "t\tr\n0.5\t0.02\n1250\t-0.035\n".encode("utf-16"),
        "Zinssätze, Stand 2024\n\nt;r\n0,5;0,02\n;\n1.250;-0,035\n".encode("cp1252"),
        'sep=,\n"0,5","2%"\n"1 250","−3,5 %"\n',
        '# rates\n,t,r,\n,0.5,0.02,\n,"1,250.00",-0.035,\n',
        "t,r,Remarks\n0.5,0.02,checked\n１２５０,-0.035,\n",
        "0.5,0.02 # checked; twice, in 2024\n1250,-0.035# 2\n",
        "0.5 0.02\t# the short end\n1250 -3.5%  ## the long end\n",
        '"rate #1",r\n0.5,0.02,# checked 1\n1250,"-0.035" # "so"\n',
        "  t     r\n  0.5   0.02\n1250   -0.035\n",
        "0,5 0,02\n1250 -0,035\n",
        "0.5,\t0.02\n1250,\t-0.035\n",
        "0,5;0,02;checked, twice\n1250;-0,035;ok\n",
        "Zero rates as of 2024\n0.5 0.02 the short end\n1250 -0.035\n",
        't,"rate\nper year"\n0.5,0.02,"see\nthe note"\n1250,-0.035,"open\n',
        'Spot,$000\n$0.50,$0.02\n"$1,250.00",-$0.035\n',
        "0,50 €;0,02 €\n1.250,00 €;-0,035 €\n",
        "0.5,0.02\n1 250,-0.035\n",
        "0.5D0 2.0D-2\n1.25d+03 -0.035\n",
        "5.0D-1,2.000D-2\n1250,-0.035\n",
    ],
)
def test_a_curve_is_read_as_spreadsheets_save_it(tmp_path, data):
    assert read(tmp_path, data) == CURVE


@pytest.mark.parametrize("corner", ["", "t \\ S"])
def test_a_grid_has_its_arguments_down_the_side_and_along_the_top(tmp_path, corner):
    assert read(tmp_path, f"Volatility;;\n{corner};90;110\n0;0,3;0,2\n0,5;0,25;0,125\n") == GRID


@pytest.mark.parametrize(
    "data, message",
    [
        ("t,1,2\n0,1,2\n1,1\n", "f.csv:3: this row has 2 cells"),
        ("t,r\n0,1\n1,2\n0,3\n", "f.csv:4: the point 0 is repeated, from line 2"),
        ("O.5,1\n1,2\n2,3\n", "f.csv:1: 'O.5' is not a number"),
        ("t,1,2\n0,,2\n", "f.csv:2: a cell is empty"),
        ("1;1,250\n2;1,500\n", "f.csv:1: '1,250' could have a decimal mark or a thousands separator"),
        ("0.25;0,5\n2;1.750\n", "f.csv:2: '1.750' could have a decimal mark"),
        ("#N/A,1\n1,2\n", "f.csv:1: '#N/A' is not a number"),
        ("t,S,vol\n0,90,0.3\n0,110,0.2\n", "f.csv:2: the first row of numbers has 3 cells"),
        ("t v\n1 100,5\n2 110,5\n3 120,5\n", "f.csv:2: the cells of '1 100,5' could be parted by a comma or"),
        ("1,5 100\n2,5 200\n", "f.csv:1: the cells of '1,5 100' could be parted"),
        ("1 100,500\n2 110,250\n", "f.csv:1: '100,500' could have a decimal mark"),
        ('0,0.1\n1,0.2,"see\n2,0.3,ok\n', "f.csv:2: a quote is not closed on this line, .* on line 3"),
        ('1,0.2,"see\n2,0.3,5"\n3,0.4\n', "f.csv:1: a quote is not closed"),
        ('"Rates\n"1","0.2"\n"2","0.3"\n', "f.csv:1: a quote is not closed"),
        ('0,1\n1,"2\n5"\n', r"f.csv:2: '2\s5' is not a number"),
        ('sep="\n0,1\n', "f.csv:1: a quote cannot be the delimiter"),
        ("t,r\n1,25bp\n2,30bp\n", "f.csv:2: '25bp' is not a number"),
        ("0.0Q0 5.0Q0\n1 10\n2 20\n", "f.csv:1: '0.0Q0' is not a number"),
        ("0.0_dp,5.0_dp\n1,10\n2,20\n", "f.csv:1: '0.0_dp' is not a number"),
        ("1/12;3/100\n1;10\n2;20\n", "f.csv:1: '1/12' is not a number"),
        ("0 days,5 units\n1,10\n2,20\n", "f.csv:1: '0 days' is not a number"),
        ("6M,25bp\n1,0.003\n2,0.004\n", "f.csv:1: '6M' is not a number"),
        ('1,"($1,000.50)"\n', "f.csv:1: '.*1,000.50.' is not a number"),
        ("t,r\n2027-06-30,1\n2027-12-31,2\n", "f.csv:2: '2027-06-30' is a calendar date"),
        ("30.06.2027;1\n31.12.2027;2\n", "f.csv:1: '30.06.2027' is a calendar date"),
        ("t,r\n", "no rows of numbers"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        pytest.param("0,1\n" * 50_001, "limit of 50,000 values", id="too large"),
    ],
)
def test_a_bad_file_is_refused_at_its_line(tmp_path, data, message):
    with pytest.raises(ConfigError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize(
    ("data", "points"),
    [
        ("1 100,5\n1 200,6\n", [1100, 1200]),
        ("sep=,\n1 100,5\n2 100,6\n", [1100, 2100]),
        ("1.000, 5\n2.000, 6\n", [1, 2]),
    ],
)
def test_a_space_is_no_delimiter_where_that_gives_no_table(tmp_path, data, points):
    assert read(tmp_path, data) == {"points": points, "values": [5, 6]}


def test_the_data_is_part_of_a_study_and_of_its_copy(tmp_path):
    path, data = tmp_path / "study.yaml", tmp_path / "data" / "f.csv"
    path.write_text(CONFIG)
    with pytest.raises(ConfigError, match=r"study.yaml:3: tables.f.file: there is no file"):
        load_study(path)
    data.parent.mkdir()
    data.write_text("0,1\n1,2\n")
    before = load_study(path)
    data.write_text("0,1\n1,3\n")
    assert load_study(path).cells[0].identity != before.cells[0].identity
    data.unlink()
    path.write_text(yaml.safe_dump(before.resolved))
    assert load_study(path).cells[0].identity == before.cells[0].identity


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#####"])
def test_a_spreadsheets_error_value_is_not_a_comment(tmp_path, cell):
    with pytest.raises(ConfigError, match=f"'{cell}' is not a number"):
        read(tmp_path, f"0,1\n1,{cell}\n2,3\n")


@pytest.mark.parametrize(
    ("rows", "is_warned"), [("0.3,0\n0.1,1\n0.2,2", True), ("0,0.3\n1,0.1\n2,0.2", False)]
)
def test_columns_that_look_swapped_are_warned_of(tmp_path, rows, is_warned):
    (tmp_path / "f.csv").write_text(rows)
    (tmp_path / "study.yaml").write_text(CONFIG.replace("data/", ""))
    assert ("second column in order" in str(load_study(tmp_path / "study.yaml").warnings)) == is_warned
