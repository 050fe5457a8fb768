import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from outlast.text import TextError, decode, natural_order, parse_number

quick = settings(derandomize=True, deadline=None, max_examples=200)
TEXT = 'title = "Träger"\nσ = −1\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_is_recognized_with_or_without_a_mark(mark, encoding, newline):
    assert decode((mark + TEXT.replace("\n", newline)).encode(encoding)) == (TEXT, "")


def test_an_assumed_code_page_is_never_silent_where_it_matters():
    text, caveat = decode("x = 1\nname = Träger".encode("cp1252"))
    assert text.endswith("Träger")
    assert "line 2 has 'Träger'" in caveat
    assert decode("x = –1 # 20 °C".encode("cp1253")) == ("x = –1 # 20 °C", "")


def test_a_code_page_can_be_named_or_declared():
    assert decode("σ".encode("cp1253"), "cp1253") == ("σ", "")
    assert decode("# coding: cp1253\nσ".encode("cp1253")) == ("# coding: cp1253\nσ", "")


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"\xef\xbb\xbfa\n\xff", None, "line 2 is not valid utf-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", None, "not a text file"),
        (b"a", "klingon", "'klingon' is not an encoding"),
        (b"a", "hex", "'hex' is not an encoding"),
    ],
)
def test_what_cannot_be_decoded_says_why(data, encoding, message):
    with pytest.raises(TextError, match=message) as caught:
        decode(data, encoding)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "−1.5": -1.5,
        "– 2": -2,
        "\xa0+.5\u200b": 0.5,
        "5.": 5,
        "1.0D+03": 1e3,
        "-2.5d-2": -0.025,
        "1.0+103": 1e103,
        "0.25-101": 0.25e-101,
        "1,5E+03": 1500,
        "1,234E+03": 1234,
        "0,123": 0.123,
        "1.234": 1.234,
        "1\u202f234,5": 1234.5,
        "1.234,5": 1234.5,
        "1,234.5": 1234.5,
        "1,234,567": 1234567,
        "1'234.5": 1234.5,
        "2×10^3": 2000,
        "2 · 10⁻³": 0.002,
        "7%": 0.07,
        "１２．５": 12.5,
        "-Infinity": -math.inf,
    }.items(),
)
def test_spellings_of_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    "text",
    ["", ".", "-", "1_000", "0x10", "1.2.3", "1 2", "10-100", "1.5-2", "2x103", "5 kN", "1,"],
)
def test_other_text_is_not_a_number(text):
    with pytest.raises(TextError, match="not a number"):
        parse_number(text)


def test_an_ambiguous_comma_needs_to_be_told():
    with pytest.raises(TextError, match=r"could be 1\.234 or 1234"):
        parse_number("1,234")
    assert (parse_number("1,234", ","), parse_number("1,234", ".")) == (1.234, 1234)


@quick
@given(st.floats(allow_nan=False))
def test_every_float_reads_back_exactly(value):
    assert parse_number(repr(value)) == value
    assert parse_number(f"{value:.17E}".replace("E", "D").replace(".", ","), ",") == value


@quick
@given(st.binary(max_size=30) | st.text("0123456789.,+-eD%× ^", max_size=12).map(str.encode))
def test_any_input_is_read_or_refused(data):
    try:
        assert isinstance(parse_number(decode(data).text), float)
    except TextError as error:
        assert str(error)


def test_natural_order():
    assert sorted(["x10", "y", "x2"], key=natural_order) == ["x2", "x10", "y"]
