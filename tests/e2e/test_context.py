"""What a record keeps beside its capabilities, as the API shows it."""

import json

import pytest
from kit import CORE, RAN, Gb, Phone
from kit import gb as pdu
from kit.gb import gmm
from kit.nas import encode
from kit.phone import mobile_identity, new_tmsi


@pytest.fixture
def appliance(new_appliance):
    return new_appliance(api={"socket": "api.sock"}).start()


def context(appliance, phone, system):
    status, body = appliance.http("GET", f"/v1/subscribers/imsi-{phone.imsi}")
    assert status == 200
    return json.loads(body)["systems"][system]


def test_the_voice_support_result_is_kept(appliance, system):
    link = system(appliance)
    link.register(phone := Phone())
    assert context(appliance, phone, link.KIND)["voice_support"] is None
    for result in "supported", "not-supported":
        ue = link.request_service(phone)
        ue.send(CORE, f"{link.MATCH}Request")
        ue.send(RAN, f"{link.MATCH}Response", {link.VOICE_SUPPORT: result})
        ue.release()
        assert context(appliance, phone, link.KIND)["voice_support"] == (result == "supported")
    link.register(phone)
    assert context(appliance, phone, link.KIND)["voice_support"] is None


def test_the_sgsn_context_is_kept(appliance):
    gb, phone, tlli = Gb(appliance, bvci=7), Phone(tmsi=new_tmsi()), pdu.random_tlli()
    gb.uplink(tlli, pdu.attach_request(phone))
    gb.downlink(tlli, encode(gmm.GMMIdentityRequest, IDType=3))
    gb.uplink(tlli, encode(gmm.GMMIdentityResponse, ID=mobile_identity(phone.imeisv, 3)))
    gb.downlink(tlli, pdu.attach_accept(phone))
    gb.uplink(phone.tmsi, encode(gmm.GMMAttachComplete))
    expected = {
        "state": "ready",
        "p_tmsi": f"{phone.tmsi:08x}",
        "imeisv": phone.imeisv,
        "routeing_area": {"mcc": "001", "mnc": "01", "lac": 1, "rac": 1},
        "cell": 7,
    }
    assert context(appliance, phone, "gprs").items() >= expected.items()

    # TS 23.060 6.9.1.1: any uplink frame is a cell update.
    Gb(appliance, bvci=8).uplink(phone.tmsi, encode(gmm.GMMStatus))
    assert context(appliance, phone, "gprs")["cell"] == 8
    gb.detach(phone)
    assert context(appliance, phone, "gprs")["state"] == "detached"
