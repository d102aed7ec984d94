"""An ordinary file gives the table of a clean one, and a doubtful one names its cause."""

import gzip
import shutil
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm

TEXT = "id,town,price,size\n1,Zürich,1234.5,12\n2,São Paulo,-0.25,2500\n3,Bern,987,7\n4,Oslo,3,8\n"
CLEAN = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "town": ["Zürich", "São Paulo", "Bern", "Oslo"],
        "price": [1234.5, -0.25, 987, 3],
        "size": [12, 2500, 7, 8],
    }
)
GERMAN = TEXT.replace(",", ";").replace(".", ",")
HEADER, BODY = TEXT.split("\n", 1)

SAME = {
    "clean": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "Excel's Unicode text": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "split accents": TEXT.replace("ü", "u\u0308"),
    "old Mac": TEXT.replace("\n", "\r"),
    "no last line break": TEXT.strip(),
    "gzip": gzip.compress(TEXT.encode()),
    "pipes": TEXT.replace(",", "|"),
    "blanks": TEXT.replace("São Paulo", '"São Paulo"').replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("2500", "2.500"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234").replace("2500", "2\u202f500"),
    "thousands commas": TEXT.replace("1234.5", '"1,234.5"').replace("2500", '"2,500"'),
    "thousands apostrophes": TEXT.replace("1234", "1’234").replace("2500", "2'500"),
    "quoted decimal commas": TEXT.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "true minus": TEXT.replace("-", "−"),
    "full-width digits": TEXT.replace("987", "９８７"),
    "stated separator": "sep=;\n" + GERMAN,
    "title": "House sales, 2020\n\n" + TEXT,
    "padded title": "House sales;;;\n;;;\n" + GERMAN,
    "export details": "Exported:,2020-01-01\nRows,4\n\n" + TEXT,
    "group names": "Place,,Sale,\n" + TEXT,
    "comment": "# id, town, price, size\n" + TEXT,
    "numpy's header": "# " + TEXT,
    "numpy's header with blanks": "# " + TEXT.replace("São Paulo", '"São Paulo"').replace(",", " "),
    "no-break space": TEXT.replace("São ", "São\u00a0"),
    "protected cells": TEXT.replace("Bern", '="Bern"'),
    "empty rows": TEXT.replace("\n3,", "\n\n,,,\n   \n3,") + ",,,\n\n",
    "spaces": TEXT.replace(",", " , "),
    "spaces and quotes": TEXT.replace(",Bern", ', "Bern"'),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
}


@pytest.mark.parametrize("kind", SAME)
def test_an_ordinary_file_reads_as_the_clean_one(write, kind):
    pd.testing.assert_frame_equal(bm.read_table(write(SAME[kind])), CLEAN)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (TEXT.encode("cp1252"), "read as cp1252.*Zürich"),
        (TEXT.encode().replace("ã".encode(), b"\xe3"), "read as cp1252.*São"),
        (TEXT + "Total,,2224.25,2527\n", "Line 6.*Total.*left out"),
        (TEXT + "\nSource: the land registry, 2020\n", "Line 7.*Source"),
        (HEADER + "\n,name,(USD),(m2)\n" + BODY, "Line 2.*second header"),
    ],
)
def test_a_guess_is_right_and_is_reported(write, content, notice):
    with pytest.warns(bm.BayesMexWarning, match=notice):
        pd.testing.assert_frame_equal(bm.read_table(write(content)), CLEAN)


def test_other_code_pages(write):
    with pytest.warns(bm.BayesMexWarning, match="cp1251"):
        assert bm.read_table(write("a,b\nМосква,1\n".encode("cp1251")))["a"][0] == "Москва"
    assert bm.read_table(write("a,b\nŁódź,1\n".encode("cp1250")), encoding="cp1250")["a"][0] == "Łódź"
    with pytest.raises(bm.BayesMexError, match="line 2.*encoding="):
        bm.read_table(path := write("a,b\n北京市朝阳区,1\n".encode("gbk")))
    assert bm.read_table(path, encoding="gbk")["a"][0] == "北京市朝阳区"


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("a;b\nx;1.234\ny;12.345\n", 1.234, 1234),
        ("a\tb\nx\t1,234\ny\t12,345\n", 1234, 1.234),
        ("a,b\nx,1.250\ny,987\n", 1.25, 1250),
        ('a,b\n"1,2",1.234\n"2,3",2.345\n', 1.234, 1234),
    ],
)
def test_a_doubtful_mark_is_never_guessed(write, content, point, comma):
    with pytest.raises(bm.BayesMexError, match="'b'.*line 2.*decimal="):
        bm.read_table(path := write(content))
    assert [bm.read_table(path, decimal=mark)["b"][0] for mark in ".,"] == [point, comma]


def test_three_decimals_are_decimals_where_that_is_usual(write):
    assert bm.read_table(write("a,b\nx,1.234\ny,2.345\n"))["b"][0] == 1.234
    assert bm.read_table(write("a;b\nx;1,234\ny;2,345\n"))["b"][0] == 1.234


@pytest.mark.parametrize("marker", ["", "NA", ".", "N/A", "NaN", "#N/A", " NA ", '"NA"'])
def test_missing_values(write, marker):
    table = bm.read_table(write(TEXT.replace("987", marker).replace("Oslo", marker)))
    np.testing.assert_array_equal(table["price"], [1234.5, -0.25, np.nan, 3])
    assert table["town"].isna().tolist() == [False, False, False, True]


def test_a_missing_code_matches_in_any_notation(write):
    table = bm.read_table(write("a;b;c\nunk;unk;x\n-999,0;-999;y\n1,5;2;z\n3;4;z\n5;6;z\n"), na=[-999, "unk"])
    assert table.isna().sum().tolist() == [2, 2, 0] and len(table) == 5


def test_a_stray_word_is_shown_with_its_line(write):
    path = write("A title\n\n" + TEXT.replace("\n3,Bern,987", '\n\n3,"Be\nrn",unknown'))
    with pytest.raises(bm.BayesMexError, match="'price'.*line 7 has 'unknown'"):
        bm.read_table(path)
    assert bm.read_table(path, na=["unknown"])["price"].isna().sum() == 1
    assert bm.read_table(path, text=["price"])["price"].tolist() == ["1234.5", "-0.25", "unknown", "3"]


def test_a_model_minds_only_the_stray_words_that_it_uses(write, columbus):
    spoilt = columbus.astype({"inc": object, "open": object})
    spoilt.loc[5, "open"] = "see note"
    path = write(spoilt.to_csv(index=False))
    assert bm.MESS("crime ~ inc", path).terms == ["Intercept", "inc"]
    with pytest.raises(bm.BayesMexError, match="'open'.*row 6 has 'see note'"):
        bm.MESS("crime ~ open", path, id="id")


def test_codes_survive(write):
    table = bm.read_table(
        write(
            "fips,tract,country,dept,long,flag,wall\n06037,36061000100,NA,01,123456789012345678901,TRUE,None\n"
            "36061,36061000201,ZA,2A,2,FALSE,brick\n01001,,BW,75,3,TRUE,NA\n"
        )
    )
    assert table["fips"].tolist() == ["06037", "36061", "01001"]
    assert table["tract"].tolist()[:2] == [36061000100, 36061000201]
    assert table["country"].tolist() == ["NA", "ZA", "BW"]
    assert table["dept"].tolist() == ["01", "2A", "75"]
    assert table["long"][0] == "123456789012345678901"
    assert table["flag"].tolist() == [True, False, True]
    assert table["wall"].fillna("?").tolist() == ["None", "brick", "?"]


def test_row_names_of_r_and_pandas(write):
    for content in ('"x" "y"\n"a" 1.5 2\n"b" 3 4\n', ",x,y\na,1.5,2\nb,3,4\n"):
        table = bm.read_table(write(content, "table.txt"))
        assert table.to_dict("list") == {"column_1": ["a", "b"], "x": [1.5, 3], "y": [2, 4]}


def test_years_as_headings_and_one_column(write):
    assert list(bm.read_table(write("GDP\n\nland,1990,1991\nA,1.5,2\nB,3,4\nC,3,4\n"))) == [
        "land",
        "1990",
        "1991",
    ]
    assert bm.read_table(write("town\nNew York\nLos Angeles\n"))["town"].tolist() == [
        "New York",
        "Los Angeles",
    ]
    assert bm.read_table(write("a,b\nc,d\n1,2\n3,4\n"), header=2).to_dict("list") == {
        "c": [1, 3],
        "d": [2, 4],
    }


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER + "\n", "no rows"),
        ("1,2\n3,4\n5,6\n", "no header"),
        (TEXT[:-5], "Line 5 .* has 2 fields.*cut short"),
        (TEXT.replace("Bern", "Bern, BE"), "Line 4 .* has 5 fields.*quotes"),
        (TEXT.replace(",7\n", ',"7\n'), "quote .* line 4"),
        (TEXT.replace("987", "98,7").replace(",", ";").replace("98;7", "98,7"), "line 4 has '98,7'"),
        (TEXT.replace("Bern", "Be\0rn"), "zero byte in line 4"),
        (b"PK\x03\x04 and so on", "Excel workbook"),
        (gzip.compress(TEXT.encode())[:-9], "gzip.*cut short"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_refusals_name_their_cause(write, content, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        bm.read_table(write(content))


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"decimal": ";"},
        {"separator": "::"},
        {"header": 0},
        {"text": ["prize"]},
        {"sheet": 1},
    ],
)
def test_bad_options(write, options):
    with pytest.raises(bm.BayesMexError, match=next(iter(options))):
        bm.read_table(write(TEXT), **options)


def test_bad_paths(tmp_path, write):
    for path, cause in (
        (tmp_path, "folder"),
        (tmp_path / "no.csv", "not exist"),
        (write("x", "a.sav"), "Export"),
    ):
        with pytest.raises(bm.BayesMexError, match=cause):
            bm.read_table(path)


def test_excel(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About this file": []}).to_excel(book, sheet_name="cover", index=False)
        CLEAN.rename(columns={"price": " price "}).to_excel(
            book, sheet_name="sales", index=False, startrow=2, startcol=1
        )
        book.sheets["sales"]["A1"] = "House sales"
    pd.testing.assert_frame_equal(bm.read_table(path), CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        cells = {
            "iso": ["NA", "ZA"],
            "true": [1.234, 2.345],
            "comma": ["1,5", "2"],
            "grouped": ["11.969", "1.234"],
        }
        pd.DataFrame(cells).to_excel(book, sheet_name="typed", index=False)
    assert bm.read_table(path, sheet="Typed").iloc[0].tolist() == ["NA", 1.234, 1.5, 11969]
    with pytest.warns(bm.BayesMexWarning, match="sheets sales, typed"):
        bm.read_table(path)
    with pytest.raises(bm.BayesMexError, match="Did you mean 'sales'"):
        bm.read_table(path, sheet="sale")


def test_stata_value_labels(tmp_path):
    table = pd.DataFrame({"educ": [3, 1, 2, np.nan], "age": [30, 99, 41, 52], "name": ["a ", "", "NA", "d"]})
    labels = {"educ": {1: "none", 2: "school", 3: "college"}, "age": {99: "refused"}}
    table.to_stata(path := tmp_path / "survey.dta", write_index=False, value_labels=labels, version=118)
    with pytest.warns(bm.BayesMexWarning, match="'age'.*99 = refused"):
        read = bm.read_table(path, na=[99])
    assert list(read["educ"].cat.categories) == ["none", "school", "college"]
    assert read["educ"].cat.codes.tolist() == [2, 0, 1, -1]
    np.testing.assert_array_equal(read["age"], [30, np.nan, 41, 52])
    assert read["name"].fillna("?").tolist() == ["a", "?", "NA", "d"]
    np.testing.assert_array_equal(bm.read_table(path, labels=False)["educ"], table["educ"])


def test_parquet(tmp_path):
    CLEAN.set_index("town").to_parquet(path := tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(bm.read_table(path), CLEAN.set_index("town"))


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp", "a.parquet"])
def test_geographic_files(tmp_path, name):
    shapes = geopandas.GeoDataFrame(
        CLEAN, geometry=geopandas.points_from_xy([1, 2, 3, 4], [5, 6, 7, 8]), crs=4326
    )
    (shapes.to_parquet if "parquet" in name else shapes.to_file)(tmp_path / name)
    read = bm.read_table(tmp_path / name)
    pd.testing.assert_frame_equal(pd.DataFrame(read[list(CLEAN)]), CLEAN, check_dtype=False)
    assert read.geometry.y.tolist() == [5, 6, 7, 8] and read.crs.is_geographic
    if name == "a.gpkg":
        shapes.head(2).to_file(tmp_path / name, layer="two")
        with pytest.raises(bm.BayesMexError, match="layers a, two"):
            bm.read_table(tmp_path / name)
        assert len(bm.read_table(tmp_path / name, layer="two")) == 2
    if name == "a.shp":
        assert len(bm.read_table(shutil.make_archive(tmp_path / ".." / tmp_path.name, "zip", tmp_path))) == 4
        (tmp_path / "a.dbf").write_bytes((tmp_path / "a.dbf").read_bytes()[:-200])
        with pytest.raises(bm.BayesMexError, match="cut short"):
            bm.read_table(tmp_path / name)
        (tmp_path / "a.dbf").unlink()
        with pytest.raises(bm.BayesMexError, match="lacks its .dbf"):
            bm.read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("geopandas", "a.gpkg", "geo"), ("openpyxl", "a.xlsx", "excel")]
)
def test_an_absent_extra_says_what_to_install(write, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bm.BayesMexError, match=rf"pip install 'bayes_mex\[{extra}\]'"):
        bm.read_table(write("x", name))


@pytest.mark.parametrize("name", ["a.xlsx", "a.dta", "a.parquet", "a.geojson", "a.gpkg"])
def test_a_truncated_binary_file(tmp_path, name):
    path = tmp_path / name
    shapes = geopandas.GeoDataFrame(
        CLEAN, geometry=geopandas.points_from_xy([1, 2, 3, 4], [5, 6, 7, 8]), crs=4326
    )
    {"a.xlsx": CLEAN.to_excel, "a.dta": CLEAN.to_stata, "a.parquet": CLEAN.to_parquet}.get(
        name, shapes.to_file
    )(path)
    whole = path.read_bytes()
    for size in (10, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(bm.BayesMexError, match="cut short"):
            bm.read_table(path)
