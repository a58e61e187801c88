//! The loop that keeps a bounded number of transactions under way.

use super::{Latency, Percentiles, Tally, Traffic, Wire, WireTime};
use serde::Serialize;
use std::time::{Duration, Instant, SystemTime};

/// How much to send, and how fast.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The most transactions to start.
    pub count: u64,
    /// The time after which none is started.
    pub duration: Duration,
    /// Transactions a second. With none, a new one starts as soon as the window has room.
    pub rate: Option<f64>,
    /// The most frames in flight.
    pub window: usize,
    /// The silence after which the transactions under way count as lost.
    pub timeout: Duration,
    /// The pause after a turn with nothing to do.
    pub idle_sleep: Duration,
}

impl Pace {
    /// `count` transactions, as fast as they go.
    pub fn count(count: u64) -> Self {
        Self {
            count,
            duration: Duration::MAX,
            rate: None,
            window: 512,
            timeout: Duration::from_secs(10),
            idle_sleep: Duration::ZERO,
        }
    }
}

/// The result of one run.
#[derive(Debug, Serialize)]
pub struct Outcome {
    /// Transactions started.
    pub started: u64,
    #[serde(flatten)]
    pub tally: Tally,
    /// Transactions that never ended, and frames outside any that never came back.
    pub lost: u64,
    pub seconds: f64,
    pub frames_per_second: f64,
    pub completed_per_second: f64,
    pub answers_per_second: f64,
    /// The share of the time in which the appliance had a backlog. Near 1, it is the limit.
    pub backlog_share: f64,
    /// When the first frame came back, in seconds since the Unix epoch.
    pub first_frame_at: Option<f64>,
    pub latency_us: Option<Percentiles>,
}

impl Outcome {
    /// Whether every frame came back, and none was wrong.
    pub fn is_clean(&self) -> bool {
        self.lost == 0 && self.tally.wrong == 0
    }
}

/// Sends `traffic` over `wire` until `pace` ends it, and waits for the last of it to come back.
pub fn drive(traffic: &mut impl Traffic, wire: &mut impl Wire, pace: &Pace) -> Outcome {
    let mut tally = Tally { latency: pace.rate.map(Latency::new), ..Tally::default() };
    let window = (pace.window / traffic.frames_in_flight()).max(1) as u64;
    let (mut started, mut first_frame_at) = (0_u64, None);
    let mut just_sent = 0;
    let mut stragglers;
    let (mut now, mut backlogged, mut last_progress) =
        (Duration::ZERO, Duration::ZERO, Duration::ZERO);
    let start = Instant::now();
    loop {
        let before = (tally.frames, tally.foreign);
        if let Some(latency) = &mut tally.latency {
            latency.now = now.as_nanos() as u64;
        }
        let received = wire.receive(|side, frame| traffic.receive(side, frame, &mut tally));
        let received = received as u64 - (tally.foreign - before.1);
        if received > 0 && first_frame_at.is_none() {
            first_frame_at = SystemTime::UNIX_EPOCH.elapsed().ok().map(|time| time.as_secs_f64());
        }

        // If more is still out than the last turn sent, the appliance has not run dry since.
        let out = started - started.min(tally.completed + traffic.waiting() as u64);
        let backlog = out > just_sent + wire.unread() as u64;

        let last = if now < pace.duration { pace.count } else { started };
        let ended = tally.completed >= last && started == last;
        stragglers = if ended { traffic.wind_down() } else { 0 };
        if ended && stragglers == 0 {
            break;
        }
        let due = pace.rate.map_or(last, |rate| last.min((now.as_secs_f64() * rate) as u64 + 1));
        let allowed = due.min(tally.completed + window);
        loop {
            let more = traffic.send(allowed.saturating_sub(started) as usize, wire, &mut tally);
            wire.flush();
            started += more as u64;
            if more == 0 || started >= allowed {
                break;
            }
        }

        just_sent = started.saturating_sub(tally.completed + out);
        let worked = received > 0 || tally.frames > before.0;
        if !worked && !pace.idle_sleep.is_zero() {
            std::thread::sleep(pace.idle_sleep);
        }
        let then = std::mem::replace(&mut now, start.elapsed());
        if backlog {
            backlogged += now - then;
        }
        if worked || tally.completed >= started && stragglers == 0 {
            last_progress = now;
        } else if then - last_progress > pace.timeout {
            break;
        }
    }
    let WireTime { busy, backlogged } =
        wire.take_time().unwrap_or(WireTime { busy: start.elapsed(), backlogged });
    let seconds = busy.as_secs_f64();
    Outcome {
        started,
        lost: started.saturating_sub(tally.completed) + stragglers as u64,
        seconds,
        frames_per_second: tally.frames as f64 / seconds,
        completed_per_second: tally.completed as f64 / seconds,
        answers_per_second: tally.answered as f64 / seconds,
        backlog_share: backlogged.as_secs_f64() / seconds,
        first_frame_at,
        latency_us: tally.latency.take().as_ref().map(Latency::percentiles),
        tally,
    }
}
