//! `capcache load`: generates traffic, and checks what comes back.

use crate::load::calls::{self, Calls, System};
use crate::load::gb::{self, Gb};
use crate::load::other::{self, Other};
use crate::load::{
    Outcome, Pace, Population, Recording, Repeat, Script, Side, Traffic, Wire, drive,
};
use anyhow::{Context, Result, bail, ensure};
use clap::{ValueEnum, value_parser};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::{path::PathBuf, process::ExitCode, time::Duration};

/// Plays the RAN and the core: teaches subscribers, asks for them, and checks every answer.
#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if a frame was lost or came back wrong.")]
pub struct Args {
    /// The port that faces the appliance's RAN port: a PCI address, an interface or a vdev
    #[arg(long, value_name = "PORT", requires = "core", required_unless_present = "write")]
    ran: Option<String>,
    /// The port that faces the appliance's core port
    #[arg(long, value_name = "PORT", requires = "ran")]
    core: Option<String>,
    /// Queues on each port; over memif, the appliance's number of workers
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=255))]
    queues: u16,
    /// Write the frames to a pcap file instead of sending them
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ran", "core", "rate", "seconds"])]
    write: Option<PathBuf>,
    /// Write only the frames that enter the appliance on this side
    #[arg(long, requires = "write", conflicts_with = "ran")]
    side: Option<Side>,

    /// What to send
    #[arg(long, default_value = "gb")]
    traffic: Kind,
    /// The number of subscribers
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count)]
    subscribers: u64,
    /// The first subscriber's number, which is the end of its IMSI
    #[arg(long, value_name = "N", default_value = "0", value_parser = count)]
    first: u64,
    /// The number of distinct capabilities
    #[arg(long, value_name = "N", default_value = "10000", value_parser = count)]
    capabilities: u64,
    /// Octets in a capability [default: 32 on Gb, 2048 on S1 and N2]
    #[arg(long, value_name = "OCTETS")]
    capability_size: Option<usize>,
    /// SCTP associations on S1 and N2
    #[arg(long, value_name = "N", default_value_t = 1000,
        value_parser = value_parser!(u16).range(1..=i64::from(calls::MAX_ASSOCIATIONS)))]
    associations: u16,
    /// Octets in a frame of `other` traffic
    #[arg(long, value_name = "OCTETS", default_value_t = 60)]
    frame_size: usize,
    /// The percentage of transactions that change a subscriber's capability
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    updates: f64,
    /// Do not teach first: an earlier run with the same subscribers and no updates has
    #[arg(long)]
    no_teach: bool,

    /// Send the frames of 200 calls round and round, to measure a forwarder such as testpmd
    #[arg(long, requires = "no_teach", conflicts_with = "rate")]
    repeat: bool,

    /// How long to ask [default: 5, unless --count is given]
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    /// How many requests, calls or frames to send after teaching; 0 only teaches
    #[arg(long, value_name = "N", value_parser = count)]
    count: Option<u64>,
    /// Send this many a second, and measure their round trips
    #[arg(long, value_name = "N", value_parser = count)]
    rate: Option<u64>,
    /// The most frames in flight
    #[arg(long, value_name = "FRAMES", default_value_t = 512, value_parser = value_parser!(u16).range(1..))]
    window: u16,
    /// How long to wait for a link, or for any frame to come back
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    timeout: Duration,
    /// Sleep this long when there is nothing to do, to share a core
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 0)]
    idle_sleep_us: u64,
    /// Verify the checksums of every frame, and not of 1 in 61
    #[arg(long)]
    all_checksums: bool,
    /// The seed for random choices and SCTP tags [default: a new one, or 0 with --write]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print one JSON object a line for each phase
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    /// RA-CAPABILITY-UPDATE requests
    Gb,
    /// 4G call flows
    S1,
    /// 5G call flows
    N2,
    /// Half of each of s1 and n2
    Calls,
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

pub fn run(args: &Args) -> Result<ExitCode> {
    let population = args.population()?;
    let clean = if let Some(path) = &args.write {
        let cannot = || format!("cannot write {}", path.display());
        let mut wire =
            Recording::new(BufWriter::new(File::create(path).with_context(cannot)?), args.side);
        let clean = args.play(population, &mut wire);
        wire.finish().with_context(cannot)?;
        clean?
    } else {
        args.play_on_ports(population)?
    };
    Ok(if clean { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Args {
    fn population(&self) -> Result<Population> {
        let (default, most) = if self.traffic == Kind::Gb {
            (32, gb::MAX_CAPABILITY)
        } else {
            (2048, calls::MAX_CAPABILITY)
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
            "--repeat is for --traffic s1, n2 or calls"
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

    #[cfg(feature = "dpdk")]
    fn play_on_ports(&self, population: Population) -> Result<bool> {
        use crate::load::ports::{Memifs, Ports};
        let (Some(ran), Some(core)) = (&self.ran, &self.core) else {
            bail!("give --ran and --core")
        };
        let (specs, window) = ([ran.parse()?, core.parse()?], usize::from(self.window));
        if !specs.iter().all(capcache_dpdk::MemifClient::suits) {
            return self
                .play(population, &mut Ports::open(&specs, self.queues, window, self.timeout)?);
        }
        let mut wire = Memifs::connect(&specs, self.queues, self.timeout)?;
        ensure!(
            window <= wire.slots(),
            "the memif rings hold {} frames: lower --window, or raise rsize",
            wire.slots()
        );
        self.play(population, &mut wire)
    }

    #[cfg(not(feature = "dpdk"))]
    fn play_on_ports(&self, _: Population) -> Result<bool> {
        bail!("this build has no DPDK, so it cannot open ports: use --write")
    }

    /// Runs each phase in turn, and stops at the first that is not clean.
    fn play(&self, population: Population, wire: &mut impl Wire) -> Result<bool> {
        let seed =
            self.seed.unwrap_or_else(|| if self.write.is_some() { 0 } else { fastrand::u64(..) });
        let pace = |count| Pace {
            window: self.window.into(),
            // A file answers at once, or has failed.
            timeout: if self.write.is_some() { Duration::ZERO } else { self.timeout },
            idle_sleep: Duration::from_micros(self.idle_sleep_us),
            ..Pace::count(count)
        };
        let teach = pace(if self.no_teach { 0 } else { self.subscribers });
        let count = self.count.or(self.write.as_ref().map(|_| self.subscribers));
        let ask = Pace {
            duration: self
                .seconds
                .unwrap_or(count.map_or(Duration::from_secs(5), |_| Duration::MAX)),
            rate: self.rate.map(|rate| rate as f64),
            ..pace(count.unwrap_or(u64::MAX))
        };
        let asking = Script::Ask { updates: self.updates / 100.0 };
        let systems: &[System] = match self.traffic {
            Kind::Other => return self.phase("ask", &mut Other::new(self.frame_size), wire, &ask),
            Kind::Gb => {
                let gb = |script| {
                    let mut gb = Gb::new(population, script, seed);
                    gb.thorough = self.all_checksums;
                    gb
                };
                return Ok(self.phase("teach", &mut gb(Script::Teach), wire, &teach)?
                    && self.phase("ask", &mut gb(asking), wire, &ask)?);
            }
            Kind::S1 => &[System::Eps],
            Kind::N2 => &[System::FiveGs],
            Kind::Calls => &[System::Eps, System::FiveGs],
        };
        let mut calls = Calls::new(population, systems, self.associations, seed);
        calls.thorough = self.all_checksums;
        let setup = pace(calls.associations());
        if self.repeat {
            let mut frames = Repeat::default();
            drive(&mut calls, &mut frames, &setup);
            frames.clear();
            calls.follow(asking);
            drive(&mut calls, &mut frames, &Pace { window: 64, ..Pace::count(200) });
            return self.phase("ask", &mut frames, wire, &ask);
        }
        let mut clean = self.phase("setup", &mut calls, wire, &setup)?;
        for (name, script, pace) in [("teach", Script::Teach, teach), ("ask", asking, ask)] {
            calls.follow(script);
            clean = clean && self.phase(name, &mut calls, wire, &pace)?;
        }
        Ok(clean)
    }

    fn phase(
        &self,
        phase: &str,
        traffic: &mut impl Traffic,
        wire: &mut impl Wire,
        pace: &Pace,
    ) -> Result<bool> {
        #[derive(serde::Serialize)]
        struct Line<'a> {
            phase: &'a str,
            #[serde(flatten)]
            outcome: &'a Outcome,
        }
        if pace.count == 0 || pace.duration.is_zero() {
            return Ok(true);
        }
        let outcome = &drive(traffic, wire, pace);
        let mut out = io::stdout().lock();
        if self.json {
            writeln!(out, "{}", serde_json::to_string(&Line { phase, outcome })?)?;
        } else if self.write.is_none() {
            self.describe(&mut out, phase, outcome)?;
        }
        Ok(outcome.is_clean())
    }

    fn describe(&self, out: &mut impl Write, phase: &str, outcome: &Outcome) -> io::Result<()> {
        let Outcome { started, tally, lost, seconds, .. } = outcome;
        let unit = match (phase, self.traffic) {
            ("setup", _) => "associations",
            ("teach", _) => "subscribers",
            (_, Kind::Gb) => "requests",
            (_, kind) if kind == Kind::Other || self.repeat => "frames",
            _ => "calls",
        };
        let number = |value: f64| indicatif::HumanCount(value as u64);
        let (rate, frames) =
            (number(outcome.completed_per_second), number(outcome.frames_per_second));
        write!(
            out,
            "{phase:5}  {} {unit} in {seconds:.2} s: {rate} a second",
            number(*started as f64)
        )?;
        if tally.frames != *started {
            write!(out, " ({frames} frames a second)")?;
        }
        writeln!(out)?;
        if phase == "ask" || !outcome.is_clean() {
            let [answered, unanswered, taught, wrong, lost] =
                [tally.answered, tally.unanswered, tally.taught, tally.wrong, *lost]
                    .map(indicatif::HumanCount);
            writeln!(
                out,
                "       {answered} answered, {unanswered} unanswered, {taught} taught, {wrong} wrong, {lost} lost"
            )?;
        }
        if let Some(time) = &outcome.latency_us {
            writeln!(
                out,
                "       round trip in µs: p50 {:.1}, p99 {:.1}, p99.9 {:.1}, max {:.1}",
                time.p50, time.p99, time.p999, time.max
            )?;
        }
        if let Some(gb::Answer { tlli, tag, imsi, capability }) = &tally.first_answer {
            writeln!(out, "       first ACK: TLLI {tlli}, Tag {tag}, IMSI {imsi}, cause OK")?;
            writeln!(out, "       MS Radio Access Capability {capability}")?;
        }
        if let Some(frame) = &tally.first_wrong {
            writeln!(out, "       first wrong: {frame}")?;
        }
        Ok(())
    }
}
