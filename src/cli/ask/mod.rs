//! `capcache ask`: the BSS side of the Radio Access Capability Update procedure.

mod bss;
mod cell;
mod pdu;

use anyhow::{Context, Result};
use bss::{Answer, Bss, Outcome};
use cell::Cell;
use clap::value_parser;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::process::ExitCode;
use std::time::Duration;

const NS_PORT: u16 = 23000;

/// Asks for a phone's capability on Gb, as a BSS does (TS 48.018 7.2).
#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if any answer is not \"OK\".")]
pub struct Args {
    /// The SGSN, in whose name an inline appliance answers; the port defaults to 23000
    #[arg(value_name = "ADDRESS:PORT", value_parser = sgsn)]
    sgsn: SocketAddr,
    /// In hexadecimal
    #[arg(value_name = "TLLI", required = true, value_parser = tlli)]
    tllis: Vec<u32>,
    /// The cell's BVC
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u16).range(2..))]
    bvci: u16,
    /// The local address, by which an SGSN knows the NS-VC [default: any]
    #[arg(long, value_name = "ADDRESS:PORT")]
    from: Option<SocketAddr>,
    /// How long to wait for each answer
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = t5)]
    t5: Duration,
    /// How often to repeat a request that has no answer
    #[arg(long, value_name = "N", default_value_t = 3)]
    retries: u8,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// First reset and unblock the NS-VC and reset the BVCs, which interrupts a BSS that uses them
    #[arg(long)]
    bring_up: bool,
    /// The NS entity to bring up
    #[arg(long, value_name = "N", default_value_t = 1, requires = "bring_up")]
    nsei: u16,
    /// The NS-VC to bring up
    #[arg(long, value_name = "N", default_value_t = 1, requires = "bring_up")]
    nsvci: u16,
    /// The cell to bring up
    #[arg(
        long,
        value_name = "MCC-MNC-LAC-RAC-CI",
        default_value = "001-01-1-1-1",
        requires = "bring_up"
    )]
    cell: Cell,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let local = args.from.unwrap_or(match args.sgsn {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    });
    let socket = UdpSocket::bind(local).with_context(|| format!("cannot send from {local}"))?;
    let with_sgsn = || format!("asking {}", args.sgsn);
    socket.connect(args.sgsn).with_context(with_sgsn)?;
    let mut bss = Bss::new(socket, args.bvci, args.t5, args.retries);
    if args.bring_up {
        bss.bring_up(args.nsei, args.nsvci, args.cell).with_context(with_sgsn)?;
    }
    let mut all_ok = true;
    for &tlli in &args.tllis {
        let answer = bss.ask(tlli).with_context(with_sgsn)?;
        all_ok &= answer.result == Outcome::Ok;
        let line = if args.json { serde_json::to_string(&answer)? } else { describe(&answer) };
        writeln!(io::stdout(), "{line}")?;
    }
    Ok(u8::from(!all_ok).into())
}

fn describe(answer: &Answer) -> String {
    let cause = answer.cause.unwrap_or_default();
    let result = match answer.result {
        Outcome::Ok => "OK".to_owned(),
        Outcome::TlliUnknown => "TLLI unknown".to_owned(),
        Outcome::NoCapability => "no RA capabilities or IMSI available".to_owned(),
        Outcome::Invalid => "the ACK says OK, but lacks the IMSI or the capability".to_owned(),
        Outcome::Refused => format!("refused by a BSSGP STATUS with cause {cause:#04x}"),
        Outcome::NsRefused => {
            format!(
                "refused by an NS-STATUS with cause {cause:#04x}; the NS-VC may need --bring-up"
            )
        }
        Outcome::NoAnswer => format!("no answer to {} attempts", answer.attempts),
    };
    let mut text = format!("TLLI {}: {result}", answer.tlli);
    if let Some(imsi) = answer.imsi {
        text += &format!("\n  IMSI        {imsi}");
    }
    if let Some(capability) = &answer.capability {
        text += &format!("\n  capability  {capability}");
    }
    text
}

fn sgsn(text: &str) -> Result<SocketAddr> {
    let mut found = if text.contains(':') && text.parse::<IpAddr>().is_err() {
        text.to_socket_addrs()?
    } else {
        (text, NS_PORT).to_socket_addrs()?
    };
    found.next().context("the name has no address")
}

fn tlli(text: &str) -> Result<u32, &'static str> {
    let digits = text.strip_prefix("tlli-").unwrap_or(text);
    u32::from_str_radix(digits.strip_prefix("0x").unwrap_or(digits), 16)
        .map_err(|_| "a TLLI has up to 8 hexadecimal digits")
}

fn t5(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.001..=30.0).contains(s));
    seconds.map(Duration::from_secs_f64).ok_or("T5 is from 0.001 to 30 seconds")
}
