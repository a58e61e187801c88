"""The functions that pages are drawn with, each by itself."""

import json

from kit.browser import MARKUP
from kit.tools import ROOT

EVERY_PART = """
const text = DATA, long = "w".repeat(300);
const items = [text, long, "third"].map((label, at) => ({label, value: 900 * at, note: text}));
const series = [{label: text, values: [1, 3, null, 2]}, {label: "flat", values: [0, 0, 0, 0]}];
const heads = [text, "b", "c", {title: "n", numeric: true}];
page(text, badge("good", text), banner("warn", text, text), tiles(items), heading(text), columns(
    card("bars", bars(items, {total: 2700, limit: 2})),
    card("stack", stack(items), facts([[text, code(text)], ["left out", null], ["zero", 0]])),
    card("histogram", histogram([3, 0, 12345, 700].map((value) => ({label: "2 KB", value})))),
    card("lines", lines([0, 1e3, 2e3, 3e3], series)),
    card("empty", bars([]), stack([]), histogram([]), lines([], []), table([], [])),
), card("table", table(heads, [[text, long, null, 1234]]), folded(text, note(text))));
"""


def test_parts_show_markup_as_text_and_numbers_without_false_precision(browser, tmp_path):
    style, parts = ((ROOT / f"src/web/parts.{kind}").read_text() for kind in ("css", "js"))
    data = json.dumps(MARKUP).replace("<", "\\u003c")
    (page := tmp_path / "parts.html").write_text(
        f"<!doctype html><meta charset=utf-8><style>{style}</style><body>"
        f"<script id=data type=application/json>{data}</script><script>{parts}{EVERY_PART}</script>"
    )
    browser.open(page.as_uri())
    browser.look("parts")
    for part in "h1", "h2", ".badge", ".banner", ".tile", ".bar", ".legend", "dd", "th", "td":
        assert MARKUP in browser.text(part), part
    assert browser.texts("dt") == [MARKUP, "zero"]
    assert browser.text("td.numeric") == "1,234"
    assert len(browser.texts(".bar")) == 2
    browser.click("button.more")
    assert browser.texts(".bar small") == ["0%", "33.3%", "66.7%"]

    for call, shown in {
        "percent(1, 1e6)": "<0.1%",
        "percent(999999, 1e6)": ">99.9%",
        "percent(7, 7)": "100%",
        "percent(0, 0)": "\N{EN DASH}",
        "compact(12345)": "12.3k",
        "octets(1)": "1 octet",
        "octets(9216)": "9.22 KB",
        "octets(1.4e9)": "1.4 GB",
        "duration(45)": "45 ms",
        "duration(1500)": "1.5 s",
        "duration(720e3)": "12 min",
        "duration(4 * 86400e3)": "4 days",
    }.items():
        assert browser.evaluate(call) == shown, call
