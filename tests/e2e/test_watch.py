"""Events, `trace` and `top`."""

import itertools
import json
import re
import signal
import subprocess

from kit import Gb, Phone, wait_for
from kit.api import temporary
from kit.appliance import PATIENCE
from kit.frames import RAN
from kit.gb import update
from kit.phone import new_tmsi
from kit.tools import CAPCACHE, capcache, need, run

WATCHERS = "capcache_api_watchers"


class Trace:
    """`capcache trace`, from when it is known to be listening."""

    def __init__(self, api, *arguments):
        self.log = api.appliance.folder / "trace.log"
        command = (CAPCACHE, "trace", *arguments)
        self.process = api.appliance.box.start(*command, log=self.log, cwd=api.appliance.folder)
        self.expect("Tracing")

    def expect(self, pattern):
        return wait_for(lambda: re.search(pattern, self.log.read_text()), pattern)

    def lines(self):
        return self.log.read_text().split("UTC.\n")[1].splitlines()


def ask_often(appliance, tlli, count):
    (frame,) = Gb(appliance).frames(RAN, update(tlli, 1))
    for sent in range(200, count + 1, 200):
        for _ in range(200):
            appliance.ports[RAN].send(frame)
        appliance.expect(sent)


def test_events_begin_with_the_response_and_each_watcher_gets_its_own(api):
    gb, phone, other = Gb(api.appliance), Phone(), Phone()
    gb.attach(other)
    with api.events() as everything, api.events(f"subscriber={phone.imsi}&trace=true") as own:
        gb.ask(other.tmsi)
        gb.attach(phone)
        gb.ask(phone.tmsi)
        for events, imsis in (everything, [other.imsi, phone.imsi]), (own, [phone.imsi]):
            answers = (event for event in events if event["event"] == "answered")
            assert [event["imsi"] for event in itertools.islice(answers, len(imsis))] == imsis
    api.await_metric(WATCHERS, 0)


def test_the_workers_stop_reporting_when_the_last_watcher_is_killed(api):
    trace = Trace(api, "tlli-c0000001")
    assert api.metrics()[WATCHERS] == 1
    trace.process.kill()
    api.await_metric(WATCHERS, 0)
    # More than a worker's ring of events holds, and nobody empties it.
    ask_often(api.appliance, 0xC000_0001, 5000)
    assert api.metrics()['capcache_events_dropped_total{worker="0"}'] == 0


def test_a_watcher_that_does_not_read_is_told_what_it_lost(api):
    phone, count, answered, lost = Phone(), 12_000, 0, 0
    api.put(phone.imsi, "gprs", b"\x01" * 255)
    api.bind(phone.imsi, "tlli-c0000001")
    with api.open("GET", "/v1/events") as lines:
        ask_often(api.appliance, 0xC000_0001, count)
        while answered + lost < count:
            event = json.loads(next(lines))
            answered += event["event"] == "answered"
            lost += event.get("count", 0)
    assert lost > 0
    assert answered + lost == count


def test_trace_explains_the_next_frames_and_ends(api):
    gb, phone = Gb(api.appliance), Phone()
    gb.attach(phone)
    trace = Trace(api, "--frames", "3")
    gb.ask(phone.tmsi)
    gb.ask(0xC0FFEE00)
    api.appliance.send(RAN, bytes.fromhex("ffffffffffff 020000000001 88b6") + bytes(46))
    gb.ask(phone.tmsi)
    assert trace.process.wait(PATIENCE) == 0
    hit, miss, other = trace.lines()
    assert f"gb RA-CAPABILITY-UPDATE imsi-{phone.imsi} {temporary(gb, phone)}: answered with" in hit
    assert miss.endswith("skipped (unknown_subscriber). No record is held under the identity.")
    assert "forwarded" in other


def test_a_trace_of_one_subscriber_loses_nothing_to_the_traffic_of_others(api):
    gb, phone = Gb(api.appliance), Phone()
    gb.attach(phone)
    with api.events(f"subscriber={phone.imsi}&trace=true&frames=1") as events:
        ask_often(api.appliance, new_tmsi(), 5000)
        gb.ask(phone.tmsi)
        assert [event["event"] for event in events] == ["answered"]


def test_trace_says_why_a_subscriber_misses_under_an_identity_given_later(api, system):
    link, phone, other = system(api.appliance), Phone(), Phone()
    link.register(other)
    trace = Trace(api, phone.imsi, "--decisions")
    trace.expect(rf"imsi-{phone.imsi}: would not be supplied \(unknown_subscriber\)")
    link.register(phone, report=False)
    link.service(other)
    link.service(phone)
    name = temporary(link, phone)
    trace.expect(rf"SETUP REQUEST.* {name}: skipped \(no_capability\). The record lacks")
    assert not [line for line in trace.lines() if other.imsi in line or "forwarded" in line]

    api.appliance.stop()
    assert trace.process.wait(PATIENCE) == 2
    trace.expect("it stopped")


def test_trace_follows_events_that_carry_only_the_temporary_identity(api):
    gb, phone = Gb(api.appliance), Phone()
    gb.attach(phone)
    trace = Trace(api, phone.imsi, "--json", "--frames", "1")
    api.call("DELETE", f"/v1/subscribers/{phone.imsi}")
    gb.ask(new_tmsi())
    gb.ask(phone.tmsi)
    assert trace.process.wait(PATIENCE) == 0
    *deleted, miss = map(json.loads, trace.lines())
    assert {(event["event"], event["reason"]) for event in deleted} == {("deleted", "api")}
    assert (miss["imsi"], miss["identity"]) == (None, temporary(gb, phone))


def test_top_prints_plain_text_to_a_pipe(api):
    gb, phone = Gb(api.appliance), Phone()
    gb.attach(phone)
    for tlli in phone.tmsi, phone.tmsi, new_tmsi():
        gb.ask(tlli)
    text = capcache("top", "-d", "0.1", cwd=api.appliance.folder).stdout
    assert "\x1b" not in text
    assert "Subscribers: 1 of 10,000" in text
    assert re.search(r"^gb +0 +0 +- +0 +0 +2$", text, re.M)
    assert re.search(r"^gb unknown_subscriber +0 +1$", text, re.M)
    assert capcache("top", "-d", "0.1", "-n", "3", "--socket", api.path).stdout.count("PORT") == 3


def test_top_is_live_in_a_terminal_and_outlasts_a_restart(api):
    need("tmux")
    appliance = api.appliance
    tmux = ("tmux", "-S", appliance.folder / "tmux", "-f", "/dev/null")

    def shows(pattern):
        screen = lambda: run(*tmux, "capture-pane", "-p").stdout  # noqa: E731
        wait_for(lambda: re.search(pattern, screen(), re.M), pattern, pause=0.1)

    script = f"{CAPCACHE} top -d 0.2; echo left with $?; cat"
    run(*tmux, "new-session", "-d", "-x", "80", "-y", "24", "-c", appliance.folder, script)
    try:
        shows("^Subscribers: 0 ")
        Gb(appliance).attach(Phone())
        shows("^Subscribers: 1 ")
        appliance.stop(signal.SIGKILL)
        shows("^cannot reach")
        appliance.start()
        shows("^Subscribers: 0 ")
        run(*tmux, "send-keys", "q")
        shows("^left with 0")
    finally:
        subprocess.run([*tmux, "kill-server"], check=False)
