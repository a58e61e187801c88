"""Rows that compare the appliance with something else on the same core, round by round."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from ipaddress import IPv4Address

from .figures import Result
from .lab import Appliance, Json, Lab, M, Redis, Responder, Rounds, Testpmd, check, flags, testpmd

# The BSSs of `--traffic gb-mixed`.
PEERS = [str(IPv4Address("198.19.0.1") + 61 * number) for number in range(1024)]
# The share of fillable setups that must be filled, so that misses cannot make the rate.
LEAST_FILLED = 0.9


def paired_with_testpmd(
    name: str, key: str, appliance: Appliance, ask: Callable[[], Json], mode: str, **options: object
) -> Result:
    result, lab = Result(name), appliance.lab
    for _ in range(lab.rounds):
        # Both are up before either is measured: a host may move a virtual core that idles.
        with Testpmd(lab) as baseline:
            with appliance.paused():
                baseline.start(mode)
            with baseline.paused():
                ours = ask()
            with appliance.paused():
                result.add(key, ours, baseline.measure(**options))
    return result


def against_testpmd(
    lab: Lab, name: str, mode: str, key: str, more: str = "", **options: int | str
) -> Result:
    with Appliance(lab, int(options["subscribers"]), more) as appliance:
        appliance.teach(**options)
        result = paired_with_testpmd(
            name,
            key,
            appliance,
            lambda: appliance.ask(**options),
            mode,
            **options,
            repeat=name == "gb-mixed",
        )
        appliance.stop()
    return result


def gb(name: str, subscribers: int) -> Callable[[Lab], Result]:
    return lambda lab: against_testpmd(
        lab, name, "macswap", "answers_per_second", subscribers=lab.size(subscribers)
    )


def gb_mixed(lab: Lab) -> Result:
    peers, subscribers = f"gb.peers = {PEERS}", lab.size(10 * M)
    return against_testpmd(
        lab,
        "gb-mixed",
        "io",
        "frames_per_second",
        peers,
        traffic="gb-mixed",
        subscribers=subscribers,
    )


def check_filled(lab: Lab, filled: int, fillable: int) -> None:
    # A hundredth of the subscribers on as many associations is no steady state.
    least = LEAST_FILLED / 2 if lab.quick else LEAST_FILLED
    check(filled >= least * fillable > 0, f"only {filled:,} of {fillable:,} setups were filled")


def busy_hour(lab: Lab) -> list[Result]:
    """The rate, and then the memory of the same appliance."""
    subscribers = lab.size(10 * M)
    network: Json = {"traffic": "busy-hour", "associations": 10_000, "window": 1024}
    with Appliance(lab, subscribers) as appliance:
        appliance.start()
        appliance.wait_until_ready()
        command = appliance.load_command(
            **network, subscribers=subscribers, warm_up=True, batch=16_384, seconds=lab.seconds
        )
        with Rounds(command, "warm") as generator:
            reports = []

            def ask() -> Json:
                reports.append(generator.ask())
                return reports[-1]

            result = paired_with_testpmd(
                "busy-hour", "frames_per_second", appliance, ask, "io", **network, repeat=True
            )
            resident = appliance.resident()
        setups = [report[link]["setups"] for report in reports for link in ("s1", "n2")]
        check_filled(
            lab, *(sum(one[key] for one in setups) for key in ("fillable_filled", "fillable"))
        )
        frames, procedures = (
            sum(report[key] for report in reports) for key in ("frames", "completed")
        )
        result.frames_a_procedure = frames / procedures
        appliance.stop()
    return [Result("memory-busy-hour", [resident / subscribers]), result]


def other(lab: Lab) -> Result:
    return against_testpmd(lab, "other", "io", "frames_per_second", traffic="other", subscribers=M)


def alternate(
    name: str, ours: Appliance, baseline: Appliance, ask: Callable[[Appliance], Json]
) -> Result:
    """Two appliances take turns on the worker's core."""
    result = Result(name)
    for _ in range(ours.lab.rounds):
        with baseline.paused():
            report = ask(ours)
        with ours.paused():
            result.add("answers_per_second", report, ask(baseline))
    return result


def against_responder(name: str, subscribers: int) -> Callable[[Lab], Result]:
    def measure(lab: Lab) -> Result:
        count = lab.size(subscribers)
        with Appliance(lab, count) as ours, Responder(lab, count) as baseline:
            ours.teach(subscribers=count)
            with ours.paused():
                baseline.start()
            return alternate(
                name, ours, baseline, lambda one: one.ask(subscribers=count, window=1024)
            )

    return measure


def redis(lab: Lab) -> Result:
    """Redis is given the better of its rate by the clock and by the processor time that it used."""
    result, subscribers, batch = Result("redis"), lab.size(10 * M), 100_000
    # An IMSI of 8 octets and a capability of 32, under the keys that redis-benchmark asks for.
    fill = (
        "for i = tonumber(ARGV[1]), tonumber(ARGV[2]) do redis.call('SET',"
        " string.format('key:%012d', i), string.format('%08d%032d', i, i % 10000)) end"
    )
    requests = int(lab.seconds * M)
    with Appliance(lab, subscribers) as appliance, Redis(lab) as server:
        server.start([lab.worker_core])
        for first in range(0, subscribers, batch):
            server.tool("redis-cli", "EVAL", fill, 0, first, min(first + batch, subscribers) - 1)
        appliance.teach(subscribers=subscribers)
        for _ in range(lab.rounds):
            ours = appliance.ask(subscribers=subscribers)
            with appliance.paused():
                before, start = server.info(), time.monotonic()
                server.tool(
                    "redis-benchmark",
                    "-t",
                    "get",
                    "-P",
                    64,
                    "-c",
                    4,
                    "-r",
                    subscribers,
                    "-n",
                    requests,
                    "-q",
                )
                seconds, after = time.monotonic() - start, server.info()
            hits, misses, *used = (
                float(after[key]) - float(before[key])
                for key in ("keyspace_hits", "keyspace_misses", "used_cpu_user", "used_cpu_sys")
            )
            check(hits >= requests and not misses, f"Redis had {hits} hits and {misses} misses")
            result.values.append(ours["answers_per_second"])
            result.baselines.append(hits / min(seconds, sum(used)))
    return result


def latency(lab: Lab) -> Result:
    """Updates keep the subscribers that are asked for alive, while as many others expire."""
    result, updates, ttl = Result("latency"), 10, 3
    with Appliance(lab, 10 * M) as appliance:
        appliance.teach(subscribers=1)
        full = appliance.ask(subscribers=lab.size(M), updates=updates, no_teach=False)
    rate = round(full["completed_per_second"] / 2)
    subscribers = min(rate * updates // 100, M)
    options: Json = {
        "subscribers": subscribers,
        "updates": updates,
        "rate": rate,
        "seconds": 2 * ttl,
    }
    for _ in range(min(lab.rounds, 5)):
        with Appliance(lab, 10 * M, f"limits.record_ttl_s = {ttl}") as appliance:
            appliance.teach(first=subscribers, subscribers=subscribers)
            ours = appliance.ask(**options, no_teach=False)
            check(appliance.stop()["records_expired"], "no record expired")
        result.values.append(ours["latency_us"]["p99"])
        result.baselines.append(testpmd(lab, "macswap", **options)["latency_us"]["p99"])
    return result


def workers(name: str, subscribers: int, busy_hour: bool) -> Callable[[Lab], Result]:
    def measure(lab: Lab) -> Result:
        options = {
            "subscribers": lab.size(subscribers),
            "seconds": lab.seconds,
            "busy_hour": busy_hour,
        }
        command = [str(lab.binary), "scaling", *flags(options)]

        def rate(rounds: Rounds) -> float:
            report = rounds.ask()
            if busy_hour:
                check_filled(lab, report["answered"], report["answered"] + report["missed"])
            else:
                check(not report["missed"], f"{report['missed']:,} requests went unanswered")
            return float(report["frames_per_second" if busy_hour else "answers_per_second"])

        result = Result(name)
        with ExitStack() as stack:
            two = stack.enter_context(Rounds([*command, "--workers=2"], "teach"))
            with two.paused():
                one = stack.enter_context(Rounds([*command, "--workers=1"], "teach"))
            for _ in range(lab.rounds):
                with one.paused():
                    result.values.append(rate(two))
                with two.paused():
                    result.baselines.append(rate(one))
        return result

    return measure
