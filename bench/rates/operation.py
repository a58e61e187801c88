"""Rows on memory, watching, state and replication."""

import json
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from .figures import Result
from .lab import Appliance, Json, Lab, M, Redis, check, output, pinned, wait_for
from .traffic import alternate

STATE = 'state = "state"'


def memory(name: str, subscribers: int, capability_size: int) -> Callable[[Lab], Result]:
    """Under ciphering it takes three times as many frames to show each phone's three identities."""

    def measure(lab: Lab) -> Result:
        count = lab.size(subscribers)
        options: Json = {"traffic": "s1", "subscribers": count, "capability_size": capability_size}
        with Appliance(lab, count) as appliance:
            appliance.teach(**options, window=1024)
            resident = appliance.resident()
            for entries in "imsi_entries", "temporary_entries":
                held = appliance.metric(entries)
                check(held >= 0.999 * count, f"{entries} is {held:,.0f} for {count:,} subscribers")
            appliance.ask(**options)
        return Result(name, [resident / count])

    return measure


def watched(lab: Lab) -> Result:
    """Each watched round lasts as long as a whole export, and no less than any other round."""
    result, subscribers = Result("watched"), lab.size(M)
    with Appliance(lab, subscribers) as appliance, ThreadPoolExecutor() as pool:
        done, exported = threading.Event(), appliance.folder / "export.jsonl"
        export = pinned(
            [core for core in lab.control_cores() if core != lab.worker_core],
            lab.binary,
            "export",
            "--socket",
            appliance.folder / "api",
            exported,
        )

        def scrape() -> None:
            while True:
                check(appliance.get("/metrics"), "a scrape failed")
                if done.wait(1):
                    return

        def watch(seconds: float) -> tuple[dict[str, float], float]:
            done.clear()
            scraper, start = pool.submit(scrape), time.monotonic()
            exporter = pool.submit(lambda: (output(export), time.monotonic() - start)[1])
            try:
                report = appliance.ask(subscribers=subscribers, seconds=seconds)
            finally:
                done.set()
            scraper.result()
            took = exporter.result()
            with exported.open("rb") as lines:
                check(sum(1 for _ in lines) == subscribers, "the export is not whole")
            exported.unlink()
            return report, took

        appliance.teach(subscribers=subscribers)
        _, took = watch(lab.seconds)
        for _ in range(min(lab.rounds, 5)):
            seconds = max(took, lab.seconds)
            report, took = watch(seconds)
            baseline = appliance.ask(subscribers=subscribers, seconds=seconds)
            result.add("answers_per_second", report, baseline)
    return result


def state(lab: Lab) -> Result:
    subscribers = lab.size(M)
    with Appliance(lab, subscribers, STATE) as ours, Appliance(lab, subscribers) as baseline:
        ours.teach(subscribers=subscribers)
        # Teaching them all in a second calls for a snapshot, which is no part of this load.
        ours.wait_until_saved()
        with ours.paused():
            baseline.teach(subscribers=subscribers)
        return alternate(
            "state",
            ours,
            baseline,
            lambda one: one.ask(subscribers=subscribers, updates=1, no_teach=False),
        )


def restart(lab: Lab) -> list[Result]:
    first_frame, reload, subscribers = Result("restart"), Result("reload"), lab.size(10 * M)
    with Appliance(lab, subscribers, STATE) as appliance:
        appliance.teach(subscribers=subscribers)
        for _ in range(min(lab.rounds, 3)):
            appliance.wait_until_saved()
            appliance.stop()
            probe = appliance.load_command(traffic="other", count=1, idle_sleep_us=500)
            with subprocess.Popen(probe, stdout=subprocess.PIPE) as generator:
                launched = time.time()
                appliance.start()
                appliance.wait_until_ready()
                reload.values.append(subscribers / (time.time() - launched))
                report = generator.communicate()[0]
            check(generator.returncode == 0, "no frame passed after the restart")
            first_frame.values.append(json.loads(report)["first_frame_at"] - launched)
            appliance.ask(subscribers=subscribers, seconds=0.5)
    return [first_frame, reload]


def replication(lab: Lab) -> Result:
    """From a frame leaving one idle appliance until another's API has the subscriber."""
    result = Result("replication")
    with Redis(lab) as server, ThreadPoolExecutor() as pool:
        server.start(lab.control_cores())
        group = f'dpdk.idle_sleep_us = 100\ngroup.servers = ["unix://{server.folder}/redis"]'
        with Appliance(lab, M, group) as source, Appliance(lab, M, group) as peer:
            for appliance in source, peer:
                appliance.start()
                appliance.wait_until_ready()

            def lag(number: int) -> float:
                teach = pool.submit(
                    source.load, first=number, subscribers=1, count=0, idle_sleep_us=100
                )
                path = f"/v1/subscribers/imsi-00101{number:010}/capabilities/gprs"
                wait_for(lambda: peer.get(path), "the peer", pause=0.002)
                held = time.time()
                return 1000 * (held - float(teach.result()["first_frame_at"]))

            result.values = [lag(number) for number in range(5 * lab.rounds)]
    return result
