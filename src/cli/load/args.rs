//! The options of `capcache load`.

use crate::load::busy_hour::{self, Model};
use crate::load::{Population, Side, calls, gb, other};
use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use std::{path::PathBuf, time::Duration};

/// Plays the RAN and the core: teaches subscribers, asks for them, and checks every answer.
#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if a frame was lost or came back wrong.")]
pub struct Args {
    /// The port that faces the appliance's RAN port: a PCI address, an interface or a vdev
    #[arg(long, value_name = "PORT", requires = "core", required_unless_present_any = ["write", "in_process"])]
    pub(super) ran: Option<String>,
    /// The port that faces the appliance's core port
    #[arg(long, value_name = "PORT", requires = "ran")]
    pub(super) core: Option<String>,
    /// Queues on each port; over memif, the appliance's number of workers
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=255))]
    pub(super) queues: u16,
    /// Write the frames to a pcap file instead of sending them
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ran", "core", "rate", "seconds"])]
    pub(super) write: Option<PathBuf>,
    /// Write only the frames that enter the appliance on this side
    #[arg(long, requires = "write", conflicts_with = "ran")]
    pub(super) side: Option<Side>,
    /// Run against an appliance with this many workers in the same process, in simulated time
    #[arg(long, value_name = "WORKERS", conflicts_with_all = ["ran", "core", "write", "rate", "no_teach"],
        value_parser = value_parser!(u8).range(1..=64))]
    pub(super) in_process: Option<u8>,

    /// What to send
    #[arg(long, default_value = "gb")]
    pub(super) traffic: Kind,
    /// The number of subscribers
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count)]
    pub(super) subscribers: u64,
    /// The first subscriber's number, which is the end of its IMSI
    #[arg(long, value_name = "N", default_value = "0", value_parser = count)]
    pub(super) first: u64,
    /// The number of distinct capabilities
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count)]
    pub(super) capabilities: u64,
    /// Octets in a capability [default: 32 on Gb, 2048 in call flows, 1 to 12 KB in the busy hour]
    #[arg(long, value_name = "OCTETS")]
    pub(super) capability_size: Option<usize>,
    /// SCTP associations on S1 and N2
    #[arg(long, value_name = "N", default_value_t = 1000,
        value_parser = value_parser!(u16).range(1..=i64::from(calls::MAX_ASSOCIATIONS)))]
    pub(super) associations: u16,
    /// Octets in a frame of `other` traffic
    #[arg(long, value_name = "OCTETS", default_value_t = 60)]
    pub(super) frame_size: usize,
    /// The percentage of transactions, or in the busy hour of area updates, that change a capability
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    pub(super) updates: f64,
    /// Do not teach first: an earlier run with the same subscribers and no updates has
    #[arg(long)]
    pub(super) no_teach: bool,

    /// Send the frames of some transactions round and round, to measure a forwarder such as testpmd
    #[arg(long, requires = "no_teach", conflicts_with = "rate")]
    pub(super) repeat: bool,

    /// How long to ask [default: 5, unless --count is given]
    #[arg(long, value_parser = seconds)]
    pub(super) seconds: Option<Duration>,
    /// How many requests, calls, procedures or frames to send after teaching; 0 only teaches
    #[arg(long, value_name = "N", value_parser = count)]
    pub(super) count: Option<u64>,
    /// Send this many a second, and measure their round trips
    #[arg(long, value_name = "N", value_parser = count)]
    pub(super) rate: Option<u64>,
    /// The most frames in flight
    #[arg(long, value_name = "FRAMES", default_value_t = 512, value_parser = value_parser!(u16).range(1..))]
    pub(super) window: u16,
    /// How long to wait for a link, or for any frame to come back
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub(super) timeout: Duration,
    /// Sleep this long when there is nothing to do, to share a core
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 0)]
    pub(super) idle_sleep_us: u64,
    /// Verify the checksums of every frame, and not of 1 in 61
    #[arg(long)]
    pub(super) all_checksums: bool,
    /// The seed for random choices and SCTP tags [default: a new one, or 0 with --write]
    #[arg(long, value_name = "N")]
    pub(super) seed: Option<u64>,
    /// Print one JSON object a line for each phase
    #[arg(long)]
    pub(super) json: bool,
    /// Ask again for each line on standard input, until it ends
    #[arg(long)]
    pub(super) rounds_from_stdin: bool,

    #[command(flatten)]
    pub(super) network: Network,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "The busy hour")]
pub(super) struct Network {
    /// The longest capability that the core keeps, and sends itself [default: 4096]
    #[arg(long, value_name = "OCTETS")]
    core_keeps: Option<usize>,
    /// The core sends no Masked IMEISV
    #[arg(long)]
    no_masked_imeisv: bool,
    /// The number of distinct Masked IMEISVs [default: 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    phone_models: Option<u32>,
    /// The core has only this many TMSIs for each phone, and so hands them out again
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=8))]
    tmsis_per_phone: Option<u32>,
    /// The UPF gives a new tunnel at each service request
    #[arg(long)]
    new_tunnels: bool,
    /// The percentage of area updates that bring a phone from another core node, as another leaves unseen
    #[arg(long, value_name = "PERCENT")]
    arrivals: Option<f64>,
    /// After the attaches, let every phone make a service request, which shows its GUTI
    #[arg(long)]
    pub(super) warm_up: bool,
    /// Over memif, ask in batches of this many frames, and count only the time that they are on their way
    #[arg(long, value_name = "FRAMES", requires = "ran", conflicts_with_all = ["rate", "repeat", "write", "in_process"],
        value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(super) batch: Option<u32>,
    /// With --write, the RAN reports only the capabilities that an appliance could not have supplied
    #[arg(long, requires = "write")]
    assume_filled: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Kind {
    /// RA-CAPABILITY-UPDATE requests
    Gb,
    /// The same among as many UNITDATA, from 1,024 BSSs on 4 SGSN addresses and 8 VLANs
    GbMixed,
    /// 4G call flows
    S1,
    /// 5G call flows
    N2,
    /// Half of each of s1 and n2
    Calls,
    /// A ciphered network's service requests, paging, path switches and area updates, on S1 and N2
    BusyHour,
    /// GTP-U frames, which the appliance only forwards
    Other,
}

/// Reads 2500, 2_500, 10k or 1.5M.
fn count(text: &str) -> Result<u64> {
    let text = text.replace('_', "");
    let (number, scale) = match text.split_at_checked(text.len().saturating_sub(1)) {
        Some((number, "k" | "K")) => (number, 1e3),
        Some((number, "m" | "M")) => (number, 1e6),
        _ => (&*text, 1.0),
    };
    let value = number.parse().map_or(-1.0, |number: f64| number * scale);
    ensure!(
        value >= 0.0 && (value - value.round()).abs() < 1e-3,
        "expected a whole number, such as 2500, 10k or 1.5M"
    );
    Ok(value.round() as u64)
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

impl Args {
    pub(super) fn population(&self) -> Result<Population> {
        let (default, most) = match self.traffic {
            Kind::Gb | Kind::GbMixed => (32, gb::MAX_CAPABILITY),
            Kind::BusyHour => (2048, busy_hour::MAX_CAPABILITY),
            _ => (2048, calls::MAX_CAPABILITY),
        };
        let (capability_size, least) =
            (self.capability_size.unwrap_or(default), Population::MIN_CAPABILITY);
        ensure!(
            (least..=most).contains(&capability_size),
            "--capability-size is from {least} to {most} for this traffic"
        );
        let limit = u64::from(Population::MAX);
        ensure!(self.subscribers > 0, "--subscribers is at least 1");
        ensure!(
            self.first.saturating_add(self.subscribers) <= limit,
            "--first and --subscribers add up to {limit} at most"
        );
        ensure!((1..=limit).contains(&self.capabilities), "--capabilities is from 1 to {limit}");
        ensure!((0.0..=100.0).contains(&self.updates), "--updates is from 0 to 100");
        ensure!(
            !self.repeat || ![Kind::Gb, Kind::Other].contains(&self.traffic),
            "--repeat is for --traffic gb-mixed, s1, n2, calls or busy-hour"
        );
        if self.traffic == Kind::BusyHour {
            ensure!(
                !self.no_teach || self.repeat,
                "--no-teach is not for the busy hour, whose phones must attach in the same run"
            );
            let arrivals = self.network.arrivals.unwrap_or(0.0);
            ensure!((0.0..=100.0).contains(&arrivals), "--arrivals is from 0 to 100");
        } else {
            ensure!(
                self.network == Network::default(),
                "the busy hour's options need --traffic busy-hour"
            );
        }
        ensure!(
            self.traffic != Kind::GbMixed || self.updates == 0.0,
            "--updates is not for --traffic gb-mixed"
        );
        ensure!(self.rate != Some(0), "--rate is at least 1");
        let (smallest, largest) = other::SIZES.into_inner();
        ensure!(
            other::SIZES.contains(&self.frame_size),
            "--frame-size is from {smallest} to {largest}"
        );
        Ok(Population {
            first: self.first as u32,
            count: self.subscribers as u32,
            capabilities: self.capabilities as u32,
            capability_size,
        })
    }

    /// For options that [`Self::population`] has passed.
    pub(super) fn model(&self) -> Model {
        let network = &self.network;
        let defaults = Model::new(self.subscribers as u32, self.associations);
        Model {
            first: self.first as u32,
            capabilities: self.capabilities as u32,
            capability_size: self.capability_size,
            phone_models: network.phone_models.unwrap_or(defaults.phone_models),
            core_keeps: network.core_keeps.unwrap_or(defaults.core_keeps),
            masked_imeisv: !network.no_masked_imeisv,
            updates: self.updates / 100.0,
            arrivals: network.arrivals.unwrap_or(0.0) / 100.0,
            tmsis_per_phone: network.tmsis_per_phone,
            new_tunnels: network.new_tunnels,
            assume_filled: network.assume_filled || self.repeat,
            ..defaults
        }
    }
}
