"""The QMC capability, and QMC configurations until they are deactivated (TS 38.413 9.3.1.223)."""

import pytest
from kit import CORE, N2, S1, Phone, octets
from kit.codec import Raw

CONFIGURE, DEACTIVATE = 328, 329


def configuration(size=100):
    return {
        "qoEReference": octets(6),
        "serviceType": "streaming",
        "areaScopeOfQMC": ("tABased", {"tAListforQMC": [b"\0\0\1"]}),
        "measCollEntityIPAddress": (0x0A00_0001, 32),
        "containerForAppLayerMeasConfig": octets(size),
    }


def configure(*configurations):
    items = [{"uEAppLayerMeasConfigInfo": one} for one in configurations]
    return {CONFIGURE: {"uEAppLayerMeasInfoList": items}}


def deactivate(*configurations):
    return {DEACTIVATE: {"qoEReferenceList": [one["qoEReference"] for one in configurations]}}


@pytest.mark.parametrize(
    ("system", "ie", "first", "second"),
    [(S1, 263, (0x80, 8), (0xC0, 8)), (N2, 330, Raw(b"\x10\0\0"), Raw(b"\x1c\0\0"))],
    ids=["s1", "n2"],
)
def test_an_indication_carries_the_qmc_capability(wire, system, ie, first, second):
    ue = system(wire).register(Phone(), report=False, release=False)
    ue.report({ie: first})
    ue.report({ie: second})
    expected = {S1: [b"\x80", b"\xc0"], N2: [b"\x10\0\0", b"\x1c\0\0"]}[system]
    assert wire.learned(f"{system.KIND}-qmc", imsi=ue.phone.imsi) == expected


def test_configurations_are_kept_until_they_are_deactivated(new_appliance):
    appliance = new_appliance(api={"socket": "api.sock"}).start()
    link, phone = N2(appliance), Phone()
    sixteen = [configuration(8000) for _ in range(16)]

    def held():
        url = f"/v1/subscribers/imsi-{phone.imsi}/capabilities/qmc-config"
        body = appliance.http("GET", url)[1]
        return [one for one in sixteen if one["containerForAppLayerMeasConfig"] in body]

    ue = link.connect(phone, link.nas.register(phone))
    ue.secure()
    ue.accept(ies=configure(*sixteen[:2]))
    ue.report()
    ue.send(CORE, "UEContextModificationRequest", configure(*sixteen[2:]))
    ue.release()
    assert held() == sixteen

    ue = link.request_service(phone)
    assert ue.context_setup().supplied() == phone.capability
    ue.send(CORE, "UEContextModificationRequest", deactivate(*sixteen[1:]))
    assert held() == sixteen[:1]
    ue.send(CORE, "UEContextModificationRequest", deactivate(sixteen[0]))
    assert held() == []


def test_the_last_deactivation_is_a_deletion(wire):
    one, other = configuration(), configuration()
    ue = N2(wire).register(Phone(), release=False, ies=configure(one, other))
    sent = [ue.send(CORE, "UEContextModificationRequest", deactivate(c)) for c in (one, other)]
    assert len(wire.learned("qmc-config", frame=ue.setup.frame)) == 1
    deletions = [(event["frame"], event["kind"]) for event in wire.events("deleted")]
    assert deletions == [(sent[1].frame, "qmc-config")]
