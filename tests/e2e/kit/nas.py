"""EPS and 5GS mobility management messages, encoded by pycrate."""

from pycrate_mobile import TS24301_EMM as emm
from pycrate_mobile import TS24501_FGMM as fgmm

from .phone import PLMN, bcd, mobile_identity, octets

MAC_AND_SEQUENCE = bytes.fromhex("1234567801")
INTEGRITY, CIPHERED, NEW_CONTEXT = 1, 2, 3


def encode(message, **ies):
    return message(val={name: value for name, value in ies.items() if value is not None}).to_bytes()


class Nas:
    def protect(self, phone, plain, header=CIPHERED):
        """Adds a security header. Random octets stand in for ciphertext."""
        hidden = phone.ciphered and header not in (INTEGRITY, NEW_CONTEXT)
        return self.header(header) + MAC_AND_SEQUENCE + (octets(len(plain)) if hidden else plain)


class Eps(Nas):
    """TS 24.301."""

    MME_GROUP, MME_CODE = b"\x00\x02", b"\x01"
    PDN_CONNECTIVITY_REQUEST = bytes.fromhex("0201d011")
    ACTIVATE_DEFAULT_BEARER = bytes.fromhex("5201c10109020161 05010a2d0002")

    def header(self, kind):
        return bytes([kind << 4 | 7])

    def guti(self, phone):
        return b"\xf6" + PLMN + self.MME_GROUP + self.MME_CODE + phone.tmsi.to_bytes(4)

    def algorithms(self, phone):
        return bytes([phone.algorithms] * 2)

    def register(self, phone, *, by_guti=False, emergency=False):
        plain = encode(
            emm.EMMAttachRequest,
            EPSAttachType=6 if emergency else 1,
            EPSID=self.guti(phone) if by_guti else mobile_identity(phone.imsi),
            UENetCap=self.algorithms(phone),
            ESMContainer=self.PDN_CONNECTIVITY_REQUEST,
        )
        return self.protect(phone, plain, INTEGRITY) if by_guti else plain

    def accept(self, phone):
        return encode(
            emm.EMMAttachAccept,
            EPSAttachResult=1,
            TAIList=b"\x00" + PLMN + b"\x00\x01",
            ESMContainer=self.ACTIVATE_DEFAULT_BEARER,
            GUTI=self.guti(phone),
        )

    def complete(self):
        return encode(emm.EMMAttachComplete, ESMContainer=bytes.fromhex("5200c2"))

    def reject(self):
        return encode(emm.EMMAttachReject, EMMCause=b"\x03")

    def service(self, phone):
        return bytes.fromhex("c7011234")

    def update(self, phone, *, capability_update=False, periodic=False):
        plain = encode(
            emm.EMMTrackingAreaUpdateRequest,
            EPSUpdateType=0b1011 if periodic else 0b1000,
            OldGUTI=self.guti(phone),
            UENetCap=self.algorithms(phone),
            OldTAI=PLMN + b"\x00\x01",
            DRXParam=b"\xa1\xa1",
            UERACapUpdateNeed=1 if capability_update else None,
        )
        return self.protect(phone, plain, INTEGRITY)

    def update_accept(self, phone):
        return encode(emm.EMMTrackingAreaUpdateAccept, T3412=b"\x21", GUTI=self.guti(phone))

    def deregister(self, phone):
        plain = encode(emm.EMMDetachRequestMO, EPSDetachType=1, EPSID=self.guti(phone))
        return self.protect(phone, plain, INTEGRITY)

    def deregister_accept(self):
        return encode(emm.EMMDetachAccept)

    def security_mode_command(self, phone):
        plain = encode(
            emm.EMMSecurityModeCommand,
            NASSecAlgo=b"\x22" if phone.ciphered else b"\x02",
            UESecCap=self.algorithms(phone),
        )
        return self.protect(phone, plain, NEW_CONTEXT)

    def security_mode_complete(self):
        return encode(emm.EMMSecurityModeComplete)

    def identity_request(self):
        return encode(emm.EMMIdentityRequest, IDType=1)

    def identity_response(self, phone):
        return encode(emm.EMMIdentityResponse, ID=mobile_identity(phone.imsi))

    def reallocate(self, phone):
        return encode(emm.EMMGUTIReallocCommand, GUTI=self.guti(phone))

    def reallocated(self):
        return encode(emm.EMMGUTIReallocComplete)


class FiveGs(Nas):
    """TS 24.501."""

    REGION, SET, POINTER = 2, 1, 0
    INITIAL, MOBILITY, PERIODIC, EMERGENCY = 1, 2, 3, 4

    def header(self, kind):
        return bytes([0x7E, kind])

    def s_tmsi(self, phone):
        return (self.SET << 6 | self.POINTER).to_bytes(2) + phone.tmsi.to_bytes(4)

    def guti(self, phone):
        return b"\xf2" + PLMN + bytes([self.REGION]) + self.s_tmsi(phone)

    def suci(self, phone, concealed=False):
        scheme = b"\x01\x01" + octets(45) if concealed else b"\x00\x00" + bcd(phone.imsi[5:])
        return b"\x01" + PLMN + b"\xf0\xff" + scheme

    def algorithms(self, phone):
        return bytes([phone.algorithms] * 2)

    def request(self, phone, kind, identity, **ies):
        ies |= {"5GSRegType": kind, "5GSID": identity, "UESecCap": self.algorithms(phone)}
        return encode(fgmm.FGMMRegistrationRequest, **ies)

    def register(self, phone, *, by_guti=False, emergency=False, concealed=False):
        identity = self.guti(phone) if by_guti else self.suci(phone, concealed)
        plain = self.request(phone, self.EMERGENCY if emergency else self.INITIAL, identity)
        return self.protect(phone, plain, INTEGRITY) if by_guti else plain

    def accept(self, phone):
        ies = {"5GSRegResult": b"\x01", "GUTI": self.guti(phone)}
        return encode(fgmm.FGMMRegistrationAccept, **ies)

    update_accept = accept

    def complete(self):
        return encode(fgmm.FGMMRegistrationComplete)

    def reject(self):
        return encode(fgmm.FGMMRegistrationReject, **{"5GMMCause": b"\x03"})

    def service(self, phone):
        ies = {"ServiceType": 1, "5GSID": b"\xf4" + self.s_tmsi(phone)}
        return self.protect(phone, encode(fgmm.FGMMServiceRequest, **ies), INTEGRITY)

    def update(self, phone, *, capability_update=False, periodic=False, from_epc=False):
        """TS 24.501 4.4.6: the update type travels only in the container, which is ciphered."""
        kind, guti = self.PERIODIC if periodic else self.MOBILITY, self.guti(phone)
        clear = {"UEStatus": b"\x01" if from_epc else None}
        hidden = {"5GSUpdateType": b"\x02" if capability_update else None, "PDUSessStat": bytes(2)}
        whole = self.request(phone, kind, guti, **clear, **hidden)
        container = octets(len(whole)) if phone.ciphered else whole
        plain = self.request(phone, kind, guti, **clear, NASContainer=container)
        return self.protect(phone, plain, INTEGRITY)

    def deregister(self, phone):
        ies = {"DeregistrationType": 1, "5GSID": self.guti(phone)}
        return self.protect(phone, encode(fgmm.FGMMMODeregistrationRequest, **ies), INTEGRITY)

    def deregister_accept(self):
        return encode(fgmm.FGMMMODeregistrationAccept)

    def deregister_by_network(self):
        return encode(fgmm.FGMMMTDeregistrationRequest, DeregistrationType=1)

    def security_mode_command(self, phone):
        plain = encode(
            fgmm.FGMMSecurityModeCommand,
            NASSecAlgo=b"\x22" if phone.ciphered else b"\x02",
            UESecCap=self.algorithms(phone),
        )
        return self.protect(phone, plain, NEW_CONTEXT)

    def security_mode_complete(self, container=None):
        return encode(fgmm.FGMMSecurityModeComplete, NASContainer=container)

    def identity_request(self):
        return encode(fgmm.FGMMIdentityRequest, **{"5GSIDType": 1})

    def identity_response(self, phone):
        return encode(fgmm.FGMMIdentityResponse, **{"5GSID": self.suci(phone)})

    def reallocate(self, phone):
        return encode(fgmm.FGMMConfigurationUpdateCommand, GUTI=self.guti(phone))

    def reallocated(self):
        return encode(fgmm.FGMMConfigurationUpdateComplete)
