//! Why something was done or left undone. One list feeds the counters, the trace and the events.

/// Declares an enum whose variants have a stable name and a description.
macro_rules! described {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal, $help:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub enum $name { $(#[doc = $help] #[serde(rename = $text)] $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            pub const COUNT: usize = Self::ALL.len();

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }

            pub fn help(self) -> &'static str {
                match self { $(Self::$variant => $help,)* }
            }
        }
    };
}
pub(crate) use described;

described! {
    /// The cause of a `skipped` or `deleted` event, of a negative answer, or of a trace line.
    Reason {
        // A frame or a message teaches nothing.
        NotOfInterest = "not_of_interest", "The frame holds nothing that is learned from or answered.";
        BadChecksum = "bad_checksum", "An IP, UDP or SCTP checksum is wrong.";
        Malformed = "malformed", "The message cannot be read.";
        WrongSide = "wrong_side", "A core message came from the radio side, or the reverse.";
        Retransmission = "retransmission", "The DATA chunk was seen before.";
        OutOfOrder = "out_of_order", "A later message of the connection was seen first, or an earlier one was missed.";
        Incomplete = "incomplete", "A message's fragments did not all arrive within the limits.";
        EmptyCapability = "empty_capability", "The capability IE is empty.";
        CutOff = "cut_off", "The capability is only the start of the one that is held.";
        TooLong = "too_long", "The capability is longer than its kind allows.";
        StoreFull = "store_full", "The capability store has no room for another distinct capability.";
        Overload = "overload", "Learning was shed, or a ring or pool was full.";
        TagMismatch = "tag_mismatch", "The ACK's Tag is not that of the last request.";
        // Nothing is supplied.
        NoIdentity = "no_identity", "The connection has shown no identity that the core accepted.";
        UnknownSubscriber = "unknown_subscriber", "No record is held under the identity.";
        NoCapability = "no_capability", "The record lacks the capability.";
        NoImsi = "no_imsi", "The record lacks the IMSI that an answer must carry.";
        LinkNotShown = "link_not_shown", "Nothing shows that the temporary identity still belongs to the same phone.";
        ImeisvDiffers = "imeisv_differs", "The Masked IMEISV is not the one seen with the capability.";
        SecurityDiffers = "security_capability_differs", "The UE security capabilities are not those seen with the capability.";
        IdentityDiffers = "identity_differs", "The record is of another IMSI or core network.";
        Unconfirmed = "unconfirmed", "The record may have changed unseen, and awaits the core's word.";
        Loading = "loading", "The state is still loading.";
        GroupUnreachable = "group_unreachable", "Another appliance may have changed the record.";
        NotFetched = "not_fetched", "The record had not yet come from the worker that owns it.";
        ProcedureForbids = "procedure_forbids", "The running procedure deletes the capability, so none may be supplied.";
        HasCapability = "has_capability", "The core's message already has the capability.";
        HasCapabilityId = "has_capability_id", "The core's message has a UE Radio Capability ID.";
        SctpAuth = "sctp_auth", "The chunk is under SCTP-AUTH.";
        Fragmented = "fragmented", "The message arrived in IP or SCTP fragments.";
        WouldNotFit = "would_not_fit", "The grown packet would exceed one IP datagram, or the MTU where fragments are forbidden.";
        UnsupportedHeader = "unsupported_header", "Always zero: IP options and extension headers are carried over.";
        Disabled = "disabled", "The configuration switches this off, or the appliance is a tap.";
        DryRun = "dry_run", "The message would have been enriched.";
        MplsLabels = "mpls_labels", "The Gb request came under MPLS labels, which do not lead back to its sender.";
        PeerNotAllowed = "peer_not_allowed", "The sender is not in gb.peers.";
        SequenceGap = "sequence_gap", "The request's NAS sequence number does not follow the last one that was seen for the record.";
        TunnelDiffers = "tunnel_differs", "The setup's uplink tunnel is not the record's, at a gateway that keeps its tunnels.";
        AccessUnknown = "access_unknown", "It is not yet known whether the tracking area has the access, wideband or NB-IoT, that the capability is for.";
        Non3gpp = "non_3gpp", "The connection is on non-3GPP access, which has no radio capability.";
        ReportRequested = "report_requested", "The core asks the radio node to report the capability.";
        Refresh = "refresh", "The capability is older than enrich.refresh_s, so one setup passes unfilled and the phone reports again.";
        GrowthBudget = "growth_budget", "The radio node has yet to acknowledge as much growth as it can safely be sent.";
        BackedOff = "backed_off", "The radio node has lost, refused or not answered a message as large as this would be.";
        AboveMaxOctets = "above_max_octets", "More would be added than enrich.max_octets allows.";
        // A capability is deleted.
        Attach = "attach", "The phone attaches.";
        InitialRegistration = "initial_registration", "The phone makes an initial or emergency registration.";
        CapabilityUpdate = "capability_update", "The phone signals a new capability, or its first TAU after a GERAN or UTRAN attach.";
        FromEpc = "from_epc", "The phone registers after being on EPC.";
        From5gs = "from_5gs", "The phone returns from 5GS with a mapped GUTI.";
        UnreadableRegistration = "unreadable_registration", "A ciphered mobility registration may hold a capability update.";
        Detach = "detach", "The phone is detached or deregistered.";
        CoreOmitted = "core_omitted", "A core node that supplied the capability before now omits it.";
        SgsnDenies = "sgsn_denies", "The SGSN says that it lacks the TLLI or the capability.";
        IdentityReused = "identity_reused", "The temporary identity now belongs to another phone.";
        Superseded = "superseded", "A newer capability passed, and could not be stored.";
        Deactivated = "deactivated", "The last QMC configuration was deactivated.";
        Expired = "expired", "The record was quiet for limits.record_ttl_s.";
        Evicted = "evicted", "The record made room for a newer one.";
        Api = "api", "The API or another appliance removed it.";
    }
}
