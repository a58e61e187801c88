//! A BSS's procedures, on a connected UDP socket.

use super::cell::Cell;
use super::pdu::{self, Received};
use crate::types::Imsi;
use anyhow::{Result, bail};
use serde::Serialize;
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Ok,
    TlliUnknown,
    NoCapability,
    Invalid,
    Refused,
    NsRefused,
    #[default]
    NoAnswer,
}

/// A line of `ask --json`.
#[derive(Default, Serialize)]
pub struct Answer {
    pub tlli: String,
    pub result: Outcome,
    pub attempts: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub imsi: Option<Imsi>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<String>,
}

impl Answer {
    fn with_cause(result: Outcome, cause: u8) -> Self {
        Self { result, cause: Some(cause), ..Self::default() }
    }

    /// TS 48.018 11.3.30: a reserved cause is handled as "TLLI unknown".
    fn of_ack(cause: u8, imsi: Option<Imsi>, capability: Option<&[u8]>) -> Self {
        match (cause, imsi, capability) {
            (0, Some(_), Some(octets)) => Self {
                imsi,
                capability: Some(hex::encode(octets)),
                ..Self::with_cause(Outcome::Ok, cause)
            },
            (0, ..) => Self::with_cause(Outcome::Invalid, cause),
            (2, ..) => Self { imsi, ..Self::with_cause(Outcome::NoCapability, cause) },
            _ => Self::with_cause(Outcome::TlliUnknown, cause),
        }
    }
}

pub struct Bss {
    socket: UdpSocket,
    bvci: u16,
    t5: Duration,
    attempts: u16,
    tag: u8,
}

impl Bss {
    pub fn new(socket: UdpSocket, bvci: u16, t5: Duration, retries: u8) -> Self {
        Self { socket, bvci, t5, attempts: u16::from(retries) + 1, tag: fastrand::u8(..) }
    }

    /// TS 48.016 7.2 and 7.3, then TS 48.018 8.4.
    pub fn bring_up(&self, nsei: u16, nsvci: u16, cell: Cell) -> Result<()> {
        self.confirm("NS-RESET", &pdu::ns_reset(nsei, nsvci), Received::NsResetAck)?;
        self.confirm("NS-UNBLOCK", &[pdu::NS_UNBLOCK], Received::NsUnblockAck)?;
        for bvci in [pdu::SIGNALLING_BVCI, self.bvci] {
            let name = format!("BVC-RESET for BVCI {bvci}");
            self.confirm(&name, &pdu::bvc_reset(bvci, cell), Received::BvcResetAck { bvci })?;
        }
        Ok(())
    }

    pub fn ask(&mut self, tlli: u32) -> Result<Answer> {
        let (mut answer, mut attempts) = (None, 0);
        while answer.is_none() && attempts < self.attempts {
            // TS 48.018 7.2.1: each retry has a new Tag, and an ACK with any other is ignored.
            self.tag = self.tag.wrapping_add(1);
            attempts += 1;
            let ours = (tlli, self.tag);
            let request = pdu::ra_capability_update(self.bvci, tlli, self.tag);
            answer = self.exchange(&request, |received| match received {
                Received::Ack { bvci, request, cause, imsi, capability }
                    if (bvci, request) == (self.bvci, ours) =>
                {
                    Some(Answer::of_ack(cause, imsi, capability))
                }
                Received::Status { cause, request } if request.is_none_or(|r| r == ours) => {
                    Some(Answer::with_cause(Outcome::Refused, cause))
                }
                Received::NsStatus { cause } => Some(Answer::with_cause(Outcome::NsRefused, cause)),
                _ => None,
            })?;
        }
        Ok(Answer { tlli: format!("{tlli:08x}"), attempts, ..answer.unwrap_or_default() })
    }

    fn confirm(&self, name: &str, request: &[u8], ack: Received) -> Result<()> {
        for _ in 0..self.attempts {
            if self.exchange(request, |got| (got == ack).then_some(()))?.is_some() {
                return Ok(());
            }
        }
        bail!("{name} was not acknowledged in {} attempts", self.attempts)
    }

    /// Sends a request, and waits for T5 or until `accept` takes a PDU.
    fn exchange<T>(
        &self,
        request: &[u8],
        accept: impl Fn(Received) -> Option<T>,
    ) -> Result<Option<T>> {
        self.socket.send(request)?;
        let deadline = Instant::now() + self.t5;
        let mut buffer = vec![0; 65_536];
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            self.socket.set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            let length = match self.socket.recv(&mut buffer) {
                Ok(length) => length,
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted => {
                        continue;
                    }
                    ErrorKind::ConnectionRefused => bail!("nothing listens on that port"),
                    _ => return Err(error.into()),
                },
            };
            match pdu::parse(&buffer[..length]) {
                Some(Received::NsAlive) => _ = self.socket.send(&[pdu::NS_ALIVE_ACK])?,
                Some(Received::NsUnblock) => _ = self.socket.send(&[pdu::NS_UNBLOCK_ACK])?,
                received => {
                    if let Some(value) = received.and_then(&accept) {
                        return Ok(Some(value));
                    }
                }
            }
        }
        Ok(None)
    }
}
