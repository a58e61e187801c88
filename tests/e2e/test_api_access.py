"""Who reaches the API, and what becomes of clients that are slow or ask too much."""

import contextlib
import http.client
import json
import secrets
import signal
import stat

import pytest
from kit import Gb, Phone, octets, wait_for
from kit.api import SOCKET
from kit.tools import CAPCACHE, capcache, need, run

TCP = {"listen": "127.0.0.1:9470", "token_file": "api.token"}
TLS = TCP | {"listen": "0.0.0.0:9470", "tls_certificate": "api.crt", "tls_key": "api.key"}


def token(folder, name="api.token"):
    (folder / name).write_text((text := secrets.token_hex(16)) + "\r\n")
    return text


def certificate(folder, name, *options):
    need("openssl")
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")
    names = ("-subj", f"/CN={name}", "-addext", "subjectAltName=DNS:localhost")
    files = ("-keyout", f"{name}.key", "-out", f"{name}.crt")
    run("openssl", "req", "-x509", *key, *names, *files, *options, cwd=folder)


def rest(stream):
    """What arrives until the appliance closes the connection."""
    with stream, stream.makefile("rb") as reader:
        return reader.read()


@pytest.mark.parametrize("mode", [0o600, 0o660])
def test_the_socket_has_its_mode_whatever_the_umask(new_appliance, mode):
    appliance = new_appliance(api=SOCKET | ({"socket_mode": mode} if mode == 0o660 else {}))
    appliance.start("sh", "-c", 'umask 0; exec "$@"', "sh")
    assert stat.S_IMODE((appliance.folder / "api.sock").stat().st_mode) == mode
    assert appliance.stop() == 0
    assert not (appliance.folder / "api.sock").exists()


def test_a_live_socket_is_left_alone_and_a_stale_one_replaced(api, new_appliance, box):
    second = new_appliance(api={"socket": str(api.path)})
    refused = box.run(CAPCACHE, "run", "--config", second.config, check=False)
    assert refused.returncode == 2
    assert "another process listens there" in refused.stderr
    api.get("/healthz")
    api.appliance.stop(signal.SIGKILL)
    assert "is it running?" in capcache("top", "--socket", api.path, check=False).stderr
    second.start()
    api.get("/healthz")


def test_check_refuses_what_would_open_the_api_or_fail_later(new_appliance):
    appliance = new_appliance()
    token(appliance.folder)
    (appliance.folder / "short").write_text("secret\n")
    certificate(appliance.folder, "api")
    certificate(appliance.folder, "other")
    for api, cause in [
        ({"listen": "127.0.0.1:9470"}, "needs a token"),
        (TCP | {"listen": "0.0.0.0:9470"}, "needs TLS"),
        (TCP | {"listen": "[::]:9470"}, "needs TLS"),
        (TCP | {"listen": "localhost"}, "127.0.0.1:9470"),
        (TCP | {"token_file": "short"}, "16 or more"),
        (TCP | {"token_file": "absent"}, "cannot read"),
        (TCP | {"metrics_token_file": "api.token"}, "same token"),
        (TCP | {"tls_key": "api.key"}, "set both"),
        (TLS | {"tls_key": "other.key"}, "cannot be used with the certificate"),
        (TLS | {"tls_certificate": "short"}, "no PEM certificate"),
        ({"token_file": "api.token"}, "TCP, which is off"),
        (SOCKET | {"socket_mode": 0o666}, "0o600"),
    ]:
        appliance.settings["api"] = api
        appliance.configure()
        done = appliance.box.run(CAPCACHE, "check", "--config", appliance.config, check=False)
        assert (done.returncode, cause in done.stderr) == (2, True), (api, done.stderr)
        assert "secret" not in done.stderr


def test_tcp_needs_the_right_token(new_appliance, box):
    appliance = new_appliance(api=TCP | {"metrics_token_file": "metrics.token"})
    full, metrics = token(appliance.folder), token(appliance.folder, "metrics.token")
    appliance.start()

    def status(path, given):
        connection = http.client.HTTPConnection("127.0.0.1", 9470)
        with box.entered(), contextlib.closing(connection):
            connection.request("GET", path, headers={"Authorization": given} if given else {})
            return connection.getresponse().status

    paths = ["/healthz", "/readyz", "/metrics", "/v1/subscribers", "/nothing"]
    for given in None, "Bearer", f"Bearer {full[:-1]}", f"Bearer {full}0", f"Basic {full}", full:
        assert [status(path, given) for path in paths] == [200, 200, 401, 401, 401], given
    assert [status(path, f"Bearer {metrics}") for path in paths] == [200, 200, 200, 403, 403]
    assert [status(path, f"bearer {full}") for path in paths] == [200, 200, 200, 200, 404]
    assert "ready" in box.run(CAPCACHE, "top", "-d", "0.1", "--config", appliance.config).stdout


@pytest.mark.parametrize("trusted", ["api", "ca"], ids=["self-signed", "issued"])
def test_tls_serves_curl_and_the_commands_that_trust_it(new_appliance, box, trusted):
    need("curl")
    appliance = new_appliance(api=TLS)
    folder, url = appliance.folder, "https://localhost:9470"
    bearer = f"Authorization: Bearer {token(folder)}"
    certificate(folder, "ca")
    certificate(folder, "other")
    issued = ("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    certificate(folder, "api", *(issued if trusted == "ca" else ()))
    appliance.start()

    curl = ("curl", "-sSf", "--noproxy", "*", "--cacert", f"{trusted}.crt", "-H", bearer)
    assert (
        json.loads(box.run(*curl, f"{url}/v1/subscribers", cwd=folder).stdout)["subscribers"] == []
    )

    def top(*options):
        return box.run(CAPCACHE, "top", "-d", "0.1", *options, cwd=folder, check=False)

    at = ("--token-file", "api.token", "--url")
    assert top(*at, url, "--ca-file", f"{trusted}.crt").returncode == 0
    assert top("--config", appliance.config).returncode == 0
    assert "invalid peer certificate" in top(*at, url, "--ca-file", "other.crt").stderr
    assert "did not answer" in top(*at, "http://localhost:9470").stderr
    assert "unencrypted" in top(*at, "http://192.0.2.1:9470").stderr
    assert "--token-file" in top("--url", url).stderr


def test_beyond_its_rate_a_client_is_told_to_wait_and_monitoring_goes_on(new_api):
    api = new_api({"requests_per_s": 1})
    wait_for(lambda: api.call("GET", "/v1/subscribers").status == 200, "the first second")
    refused = wait_for(lambda: (one := api.call("GET", "/v1/subscribers")).status != 200 and one)
    assert refused.problem == (429, "rate_limited")
    assert refused.headers["Retry-After"] == "1"
    assert api.metrics()['capcache_api_responses_total{code="429"}'] >= 1
    assert capcache("export", "--socket", api.path).returncode == 0


def test_slow_clients_are_dropped_and_their_places_go_to_those_who_wait(new_api):
    api = new_api({"timeout_s": 3, "connections": 3})
    silent, slow_head, slow_body = api.connect(), api.connect(), api.connect()
    slow_head.sendall(b"GET /healthz HTTP/1.1\r\nHo")
    path = b"/v1/subscribers/001010000000001/capabilities/eps"
    slow_body.sendall(b"PUT " + path + b" HTTP/1.1\r\nContent-Length: 9\r\n\r\npart")
    assert api.metrics()["capcache_api_connections"] <= 3
    assert rest(silent) == rest(slow_head) == b""
    assert rest(slow_body).startswith(b"HTTP/1.1 408")
    assert api.call("GET", path.decode()).status == 404


def test_an_export_that_is_not_read_is_cut_and_the_client_can_tell(new_api):
    api = new_api({"timeout_s": 3})
    for _ in range(100):
        api.put(Phone().imsi, "eps", octets(30000))
    with api.open("GET", "/v1/export") as response:
        api.await_metric("capcache_api_connections", 1)
        with pytest.raises(http.client.IncompleteRead):
            response.read()


@pytest.mark.parametrize("asked", [False, True])
def test_the_log_holds_an_imsi_only_if_asked_and_the_metrics_never(new_api, asked):
    api, phone = new_api(log={"level": "debug", "imsi": asked}), Phone()
    Gb(api.appliance).attach(phone)
    api.subscriber(phone.imsi)
    api.call("GET", f"/v2/{phone.imsi}")
    api.call("GET", f"/v1/subscribers?cursor={phone.imsi}")
    assert phone.imsi not in str(api.metrics())
    log = api.appliance.log.read_text()
    assert "GET /v1/subscribers/" in log
    assert (phone.imsi in log) == asked


@pytest.mark.parametrize("piece", [1000, 1 << 20], ids=["in pieces", "at once"])
def test_a_head_may_take_64_kib_and_no_more(api, piece):
    def status(size):
        head = b"GET /healthz HTTP/1.1\r\nConnection: close\r\nPadding: ".ljust(size - 4, b"x")
        head += b"\r\n\r\n"
        with api.connect() as stream:
            with contextlib.suppress(ConnectionError):
                for at in range(0, size, piece):
                    stream.sendall(head[at : at + piece])
            return int(stream.recv(12).split()[1])

    assert [status(size) for size in (65535, 65536, 65537, 100_000)] == [200, 200, 431, 431]


def test_head_a_final_slash_and_a_wrong_method_are_answered_on_every_route(api):
    api.put("001010000000001", "eps", b"held")
    values = {"identity": "001010000000001", "kind": "eps", "temporary": "tlli-c0000001"}
    for template, methods in api.document["paths"].items():
        for path in template.format(**values), template.format(**values).rstrip("/") + "/":
            refused = api.call("PATCH", path)
            assert refused.problem == (405, "method_not_allowed"), path
            assert set(refused.headers["Allow"].lower().split(", ")) == set(methods)
            with api.open("HEAD", path) as response:
                # Only a tap audits.
                served = 409 if template == "/v1/audit" else 200
                assert response.status == (served if "get" in methods else 405), path
