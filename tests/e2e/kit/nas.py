"""EPS and 5GS mobility management messages, encoded by pycrate."""

from pycrate_mobile import TS24301_EMM as emm
from pycrate_mobile import TS24501_FGMM as fgmm

from .phone import PLMN, bcd, mobile_identity, octets

MAC_AND_SEQUENCE = bytes.fromhex("1234567801")
INTEGRITY, CIPHERED, NEW_CONTEXT = 1, 2, 3
NO_KEY, EPS_SERVICE_REQUEST = 7, b"\xc7"


def encode(message, **ies):
    return message(val={name: value for name, value in ies.items() if value is not None}).to_bytes()


class Nas:
    def protect(self, phone, plain, header=CIPHERED):
        """Adds a security header. Random octets stand in for ciphertext."""
        hidden = phone.ciphered and header not in (INTEGRITY, NEW_CONTEXT)
        return self.header(header) + MAC_AND_SEQUENCE + (octets(len(plain)) if hidden else plain)

    def numbered(self, phone, message):
        """An uplink message as it is sent: if it is protected, with the next sequence number."""
        if message.startswith(EPS_SERVICE_REQUEST):
            at, number = 1, self.key_set(phone) << 5 | phone.count % 32
        elif message.startswith(tuple(self.header(kind) for kind in range(1, 6))):
            at, number = len(self.header(0)) + 4, phone.count % 256
        else:
            return message
        phone.count += 1
        return message[:at] + bytes([number]) + message[at + 1 :]

    def key_set(self, phone):
        return phone.key_set or 0


class Eps(Nas):
    """TS 24.301."""

    MME_GROUP, MME_CODE = b"\x00\x02", b"\x01"
    PDN_CONNECTIVITY_REQUEST = bytes.fromhex("0201d011")
    ACTIVATE_DEFAULT_BEARER = bytes.fromhex("5201c10109020161 05010a2d0002")
    SESSION_MESSAGE = ACTIVATE_DEFAULT_BEARER

    def header(self, kind):
        return bytes([kind << 4 | 7])

    def guti(self, phone):
        return b"\xf6" + PLMN + self.MME_GROUP + self.MME_CODE + phone.tmsi.to_bytes(4)

    def algorithms(self, phone):
        return bytes([phone.algorithms] * 2)

    def register(self, phone, *, by_guti=False, emergency=False):
        plain = encode(
            emm.EMMAttachRequest,
            NAS_KSI=self.key_set(phone) if by_guti else NO_KEY,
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
        return EPS_SERVICE_REQUEST + bytes.fromhex("001234")

    def control_plane_service(self, phone):
        plain = encode(emm.EMMCPServiceRequest, NAS_KSI=self.key_set(phone), CPServiceType=0)
        return self.protect(phone, plain, INTEGRITY)

    def update(self, phone, *, capability_update=False, periodic=False, mapped=None):
        """`mapped` is the 5G-TMSI of a phone that comes from 5GS (TS 24.301 5.5.3.2.2)."""
        plain = encode(
            emm.EMMTrackingAreaUpdateRequest,
            NAS_KSI=self.key_set(phone),
            EPSUpdateType=0b1011 if periodic else 0b1000,
            OldGUTI=self.guti(phone) if mapped is None else FiveGs().guti_in_eps(mapped),
            UEStatus=None if mapped is None else b"\x02",
            UENetCap=self.algorithms(phone),
            OldTAI=PLMN + b"\x00\x01",
            DRXParam=b"\xa1\xa1",
            UERACapUpdateNeed=1 if capability_update else None,
        )
        return self.protect(phone, plain, INTEGRITY)

    def update_accept(self, phone):
        return encode(emm.EMMTrackingAreaUpdateAccept, T3412=b"\x21", GUTI=self.guti(phone))

    def deregister(self, phone):
        ies = {"NAS_KSI": self.key_set(phone), "EPSDetachType": 1, "EPSID": self.guti(phone)}
        return self.protect(phone, encode(emm.EMMDetachRequestMO, **ies), INTEGRITY)

    def deregister_accept(self):
        return encode(emm.EMMDetachAccept)

    def security_mode_command(self, phone):
        plain = encode(
            emm.EMMSecurityModeCommand,
            NAS_KSI=self.key_set(phone),
            NASSecAlgo=b"\x22" if phone.ciphered else b"\x02",
            UESecCap=self.algorithms(phone),
        )
        return self.protect(phone, plain, NEW_CONTEXT)

    def security_mode_complete(self):
        return encode(emm.EMMSecurityModeComplete)

    def identity_request(self):
        return encode(emm.EMMIdentityRequest, IDType=1)

    def service_accept(self):
        return encode(emm.EMMServiceAccept)

    def challenge(self):
        return encode(emm.EMMAuthenticationRequest)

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
    # DL NAS TRANSPORT, with a PDU SESSION MODIFICATION COMMAND.
    SESSION_MESSAGE = bytes.fromhex("7e0068 01 0004 2e0100cb 1201")

    def header(self, kind):
        return bytes([0x7E, kind])

    def s_tmsi(self, phone):
        return (self.SET << 6 | self.POINTER).to_bytes(2) + phone.tmsi.to_bytes(4)

    def guti(self, phone):
        return b"\xf2" + PLMN + bytes([self.REGION]) + self.s_tmsi(phone)

    def guti_in_eps(self, tmsi):
        """TS 23.003 2.10.2.1: the same bits, as a GUTI."""
        amf = self.REGION << 16 | self.SET << 6 | self.POINTER
        return b"\xf6" + PLMN + amf.to_bytes(3) + tmsi.to_bytes(4)

    def suci(self, phone, concealed=False):
        scheme = b"\x01\x01" + octets(45) if concealed else b"\x00\x00" + bcd(phone.imsi[5:])
        return b"\x01" + PLMN + b"\xf0\xff" + scheme

    def algorithms(self, phone):
        return bytes([phone.algorithms] * 2)

    def request(self, phone, kind, identity, **ies):
        ies |= {"5GSRegType": kind, "5GSID": identity, "UESecCap": self.algorithms(phone)}
        key_set = self.key_set(phone) if identity[0] == 0xF2 else NO_KEY
        return encode(fgmm.FGMMRegistrationRequest, NAS_KSI=key_set, **ies)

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
        identity = b"\xf4" + self.s_tmsi(phone)
        ies = {"ServiceType": 1, "NAS_KSI": self.key_set(phone), "5GSID": identity}
        return self.protect(phone, encode(fgmm.FGMMServiceRequest, **ies), INTEGRITY)

    def control_plane_service(self, phone):
        ies = {"NAS_KSI": self.key_set(phone), "CtrlPlaneServiceType": 0}
        return self.protect(phone, encode(fgmm.FGMMControlPlaneServiceRequest, **ies), INTEGRITY)

    def update(
        self, phone, *, capability_update=False, periodic=False, from_epc=False, mapped=None
    ):
        """TS 24.501 4.4.6: the update type travels only in the container, which is ciphered.

        `mapped` is the M-TMSI of a phone that comes from EPS (TS 23.003 2.10.2.2).
        """
        kind, guti = self.PERIODIC if periodic else self.MOBILITY, self.guti(phone)
        if mapped is not None:
            guti = b"\xf2" + PLMN + Eps.MME_GROUP + Eps.MME_CODE + mapped.to_bytes(4)
            from_epc = True
        clear = {"UEStatus": b"\x01" if from_epc else None}
        hidden = {"5GSUpdateType": b"\x02" if capability_update else None, "PDUSessStat": bytes(2)}
        whole = self.request(phone, kind, guti, **clear, **hidden)
        container = octets(len(whole)) if phone.ciphered else whole
        plain = self.request(phone, kind, guti, **clear, NASContainer=container)
        return self.protect(phone, plain, INTEGRITY)

    def deregister(self, phone):
        ies = {"NAS_KSI": self.key_set(phone), "DeregistrationType": 1, "5GSID": self.guti(phone)}
        return self.protect(phone, encode(fgmm.FGMMMODeregistrationRequest, **ies), INTEGRITY)

    def deregister_accept(self):
        return encode(fgmm.FGMMMODeregistrationAccept)

    def service_accept(self):
        return encode(fgmm.FGMMServiceAccept)

    def challenge(self):
        return encode(fgmm.FGMMAuthenticationRequest)

    def deregister_by_network(self):
        return encode(fgmm.FGMMMTDeregistrationRequest, DeregistrationType=1)

    def security_mode_command(self, phone):
        plain = encode(
            fgmm.FGMMSecurityModeCommand,
            NAS_KSI=self.key_set(phone),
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
