//! The rules of GMM and BSSGP, at the owner of the TLLI.

use super::procedures::{Claim, State};
use super::{Observation, What};
use crate::cache::{Action, Basis, Blob, Evidence, Flags, Found, Mark, Op, Update};
use crate::engine::Counter;
use crate::engine::post::Note;
use crate::engine::records::Records;
use crate::engine::reporter::About;
use crate::engine::scope::{is_local, local_key};
use crate::types::{Imsi, Key, Kind, RADIO, Reason, System};
use crate::wire::bssgp::{Cause as AckCause, PduType};
use crate::wire::gmm::{Gmm, Request};

/// Whether a capability is another, and not just the start of the one that is held.
pub(super) fn supersedes(new: Option<&Blob>, held: Option<&Blob>) -> bool {
    new.zip(held).is_some_and(|(new, held)| !held.starts_with(new))
}

impl Observation {
    /// What the SGSN's own message teaches.
    pub(super) fn teaching(&self) -> Update {
        Update {
            evidence: Evidence { imsi: self.imsi, ..Evidence::default() },
            parts: self.parts.clone(),
            clear: self.clear,
            unset: if self.imsi.is_some() { Flags::CONTESTED } else { Flags::empty() },
            cell: self.cell,
            ..Update::default()
        }
    }
}

impl Records {
    pub fn observe(&mut self, seen: &Observation) {
        match seen.what {
            What::Pdu(PduType::Update { tag }, _) => {
                self.procedures.await_ack(seen.key, self.shard.hash(seen.key), tag)
            }
            What::Pdu(PduType::UpdateAck { tag, cause }, _) => self.acknowledged(seen, tag, cause),
            What::Pdu(pdu, gmm) => {
                self.report(seen);
                if pdu.is_uplink() { self.uplink(seen, gmm) } else { self.downlink(seen, gmm) }
            }
            What::Moved(new) => self.moved(seen, Some(new)),
            What::Retired => self.moved(seen, None),
            What::Claimed { area } => self.challenge(seen, Some(area)),
            What::Accepted { area, target, attach, device } => {
                let held = self.held(seen).filter(|held| held.cell >> 16 == area);
                let basis = if attach { Basis::Fresh } else { Basis::Continued };
                let update = Update {
                    basis,
                    evidence: Evidence {
                        imsi: held.and_then(|held| held.imsi),
                        device,
                        ..Evidence::default()
                    },
                    ..seen.teaching()
                };
                self.file_under(target, seen, update);
            }
            What::Alias(old) => self.begin(seen, State::Alias(old)),
        }
    }

    pub(super) fn held(&self, seen: &Observation) -> Option<Found> {
        self.shard.find(seen.key, None)
    }

    fn claim(&mut self, key: Key) -> Option<&mut Claim> {
        match &mut self.procedures.get(key, self.now)?.state {
            State::Claim(claim) => Some(claim),
            State::Alias(_) => None,
        }
    }

    fn begin(&mut self, seen: &Observation, state: State) {
        if self.procedures.begin(seen.key, seen.cause.peer, seen.cause.stamp, state) {
            self.count(Counter::ProceduresEvicted);
        }
    }

    /// Applies an action to the observation's own key, which is this worker's, before anything later.
    pub(super) fn apply(&mut self, seen: &Observation, action: Action) {
        self.run(&mut Op { key: seen.key, cause: seen.cause, action });
    }

    fn delete(&mut self, seen: &Observation, mark: Mark) {
        self.shard.announce(seen.key, None, seen.cause.stamp);
        self.apply(seen, Action::Mark(mark));
    }

    fn report(&mut self, seen: &Observation) {
        let mut about = About {
            system: System::Gprs,
            phone: Default::default(),
            cause: &seen.cause,
            imsi: seen.imsi,
            temporary: Some(seen.key),
        };
        if self.post.reporter.is_watched() {
            about.imsi = match seen.what {
                What::Pdu(_, Gmm::Request(request)) if request.attach => request.imsi,
                _ => seen
                    .imsi
                    .or_else(|| self.claim(seen.key)?.request.imsi)
                    .or_else(|| self.held(seen)?.imsi),
            };
        }
        let mark = self.post.reporter.decisions;
        for (&kind, blob) in Kind::ALL.iter().zip(&seen.parts) {
            blob.as_ref().inspect(|blob| self.post.reporter.learned(about, kind, blob));
        }
        self.post.reporter.passed(about, mark);
    }

    fn uplink(&mut self, seen: &Observation, gmm: Gmm) {
        // TS 24.008 4.7.1.5: the old TLLI is invalid once the phone uses the new one.
        let expected = self.end_alias(seen.key, seen.cause);
        // A ciphered COMPLETE, or signalling from another cell, may come from the TLLI's next phone.
        let contests = matches!(gmm, Gmm::Ciphered { bare } if !expected && is_local(seen.tlli()) && self.held(seen).is_some_and(|held| bare || ![0, seen.cell].contains(&held.cell)));
        match (gmm, self.claim(seen.key)) {
            (Gmm::Request(request), _) => self.requested(seen, request),
            (Gmm::Imsi(imsi), Some(claim)) => {
                let requested = std::mem::take(&mut claim.imsi_is_requested);
                claim.disputed |= claim.request.imsi.map_or(!requested, |first| first != imsi);
                claim.request.imsi = Some(imsi);
                if claim.request.attach {
                    self.forget(Key::imsi(System::Gprs, imsi), seen.cause, Reason::Attach, None);
                }
            }
            (Gmm::Device(device), Some(claim)) => claim.device = device,
            (Gmm::Detach, _) => self.detached(seen),
            _ if contests => self.contest(seen),
            (_, Some(_)) => {}
            (gmm, None) => {
                let device = if let Gmm::Device(device) = gmm { device } else { 0 };
                self.apply(
                    seen,
                    Action::Update(Update {
                        evidence: Evidence { device, ..Evidence::default() },
                        ..seen.teaching()
                    }),
                );
            }
        }
    }

    fn requested(&mut self, seen: &Observation, mut request: Request) {
        let source = request.p_tmsi.map(|p_tmsi| local_key(p_tmsi, seen.sgsn)).or(seen.native());
        request.p_tmsi = source.map(|source| source.id() as u32);
        let earlier = self.claim(seen.key).map(std::mem::take).unwrap_or_default();
        let other_imsi = earlier.request.imsi.zip(request.imsi).is_some_and(|(a, b)| a != b);
        let disputed = earlier.disputed
            || other_imsi
            || supersedes(seen.parts[RADIO].as_ref(), earlier.parts[RADIO].as_ref());
        if request.attach {
            // TS 23.060 6.14: the classmark is kept only as long as the phone stays attached.
            self.delete(
                seen,
                Mark { unlink: !is_local(seen.tlli()), ..Mark::forget(Reason::Attach) },
            );
            let named = [
                request.imsi.map(|imsi| Key::imsi(System::Gprs, imsi)),
                source.filter(|&source| source != seen.key),
            ];
            named
                .into_iter()
                .flatten()
                .for_each(|key| self.forget(key, seen.cause, Reason::Attach, None));
        } else {
            self.challenge(seen, None);
            source.filter(|&key| key != seen.key).inspect(|&key| {
                self.post.note(Note::Gb(Observation {
                    key,
                    what: What::Claimed { area: request.area },
                    ..seen.clone()
                }))
            });
        }
        let claim = Claim {
            request,
            parts: seen.parts.clone(),
            clear: seen.clear,
            cell: seen.cell,
            disputed,
            ..Claim::default()
        };
        match self.procedures.reply_after(seen.key, self.shard.hash(seen.key), seen.cause.stamp) {
            Some(imsi) => self.challenge_imsi(imsi, &claim, seen),
            None => self.begin(seen, State::Claim(claim)),
        }
    }

    /// As [`Self::challenge`], for a record that may be filed under a TLLI that the request did not name.
    fn challenge_imsi(&mut self, imsi: Imsi, claim: &Claim, seen: &Observation) {
        self.post.note(Note::Gb(Observation {
            key: Key::imsi(System::Gprs, imsi),
            what: What::Claimed { area: claim.request.area },
            parts: claim.parts.clone(),
            clear: claim.clear,
            ..seen.clone()
        }));
    }

    /// A phone claims the TLLI with another capability, so the one that is held is no longer sure.
    fn challenge(&mut self, seen: &Observation, area: Option<u64>) {
        let Some(held) = self
            .held(seen)
            .filter(|held| held.cell == 0 || area.is_none_or(|area| area == held.cell >> 16))
        else {
            return;
        };
        if seen.clear & 1 << RADIO != 0
            || supersedes(seen.parts[RADIO].as_ref(), held.profile.parts()[RADIO].as_ref())
        {
            self.delete(seen, Mark::forget(Reason::CapabilityUpdate));
        }
    }

    fn detached(&mut self, seen: &Observation) {
        let mark = Mark { unlink: true, set: Flags::DETACHED, ..Mark::forget(Reason::Detach) };
        self.delete(seen, mark);
        self.procedures.end(seen.key);
        seen.native().inspect(|&native| self.mark(native, seen.cause, mark));
    }

    fn downlink(&mut self, seen: &Observation, gmm: Gmm) {
        let local = is_local(seen.tlli());
        if let (Gmm::Accept(_) | Gmm::Ciphered { .. }, Some(imsi)) = (gmm, seen.imsi) {
            self.procedures.note_reply(seen.key, self.shard.hash(seen.key), seen.cause.stamp, imsi);
        }
        match (gmm, self.claim(seen.key)) {
            (Gmm::Detach, _) => self.detached(seen),
            (Gmm::Reject, claim) => {
                // A rejected claim on a local TLLI may have been an impostor's, and leaves its record be.
                if claim.is_none() || !local {
                    self.delete(seen, Mark { unlink: true, ..Mark::forget(Reason::Detach) });
                }
                self.procedures.end(seen.key);
            }
            (Gmm::Accept(p_tmsi), Some(_)) => self.accepted(seen, p_tmsi, true),
            // Ciphering starts only once the phone that chose the TLLI has authenticated.
            (Gmm::Ciphered { .. }, Some(_)) if !local => self.accepted(seen, None, false),
            (Gmm::Accept(Some(p_tmsi)) | Gmm::Reallocation(p_tmsi), _) => {
                self.hand_over(seen, local_key(p_tmsi, seen.sgsn), seen.teaching())
            }
            (_, Some(claim)) => {
                if let Gmm::Challenge { for_imsi: true } = gmm {
                    (claim.imsi_is_requested, claim.request.p_tmsi) = (true, None);
                }
                let so_far = claim.clone();
                claim.stated = seen.imsi.or(claim.stated);
                self.stated_during(&so_far, seen);
            }
            (Gmm::Challenge { .. }, None) if !local => {
                self.serve_for_now(seen, seen.imsi, &seen.parts)
            }
            (_, None) => self.apply(seen, Action::Update(seen.teaching())),
        }
    }

    /// What the SGSN says of a TLLI while a claim is open. Under ciphering its accept is one such message.
    fn stated_during(&mut self, claim: &Claim, seen: &Observation) {
        if let Some(imsi) = seen.imsi.filter(|&imsi| Some(imsi) != claim.stated) {
            self.challenge_imsi(imsi, claim, seen);
        }
        if !is_local(seen.tlli()) {
            return self.serve_for_now(seen, seen.imsi, &seen.parts);
        }
        // Until it has accepted, the SGSN may only be repeating the phone's claim.
        let mut update = seen.teaching();
        if claim.disputed || !supersedes(seen.parts[RADIO].as_ref(), claim.parts[RADIO].as_ref()) {
            update.parts[RADIO] = None;
            if claim.request.attach || claim.request.imsi.is_some() {
                let held = self.held(seen).and_then(|held| held.imsi);
                if held.zip(seen.imsi).is_some_and(|(a, b)| a != b) {
                    self.contest(seen);
                }
                return;
            }
        }
        self.apply(seen, Action::Update(update));
    }

    fn contest(&mut self, seen: &Observation) {
        let mark = Mark::flags(Flags::CONTESTED, Flags::empty());
        self.apply(seen, Action::Mark(mark));
    }

    fn acknowledged(&mut self, seen: &Observation, tag: u8, cause: AckCause) {
        if !self.procedures.take_ack(seen.key, self.shard.hash(seen.key), tag) {
            let about = About {
                system: System::Gprs,
                phone: Default::default(),
                cause: &seen.cause,
                imsi: seen.imsi,
                temporary: Some(seen.key),
            };
            return self.post.reporter.skipped(about, Reason::TagMismatch, None);
        }
        if cause == AckCause::Ok {
            self.report(seen);
            self.downlink(seen, Gmm::Other);
        } else if self.held(seen).is_some() {
            self.delete(
                seen,
                Mark { unlink: cause == AckCause::TlliUnknown, ..Mark::forget(Reason::SgsnDenies) },
            );
        }
    }
}
