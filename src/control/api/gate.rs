//! Who may ask, and how often. Each listener has its own gate.

use super::reply::Problem;
use axum::http::{HeaderMap, StatusCode, header};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Stranger,
    Monitor,
    Operator,
}

/// The least that a route asks of its caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Anyone,
    Monitor,
    Operator,
}

pub struct Gate {
    /// None on the Unix socket, whose permissions decide.
    token: Option<String>,
    metrics_token: Option<String>,
    requests: Rate,
    /// Apart, so that a busy client cannot hide the appliance from its monitoring.
    scrapes: Rate,
}

impl Gate {
    pub fn new(per_second: u32, token: Option<String>, metrics_token: Option<String>) -> Self {
        Self {
            token,
            metrics_token,
            requests: Rate::new(per_second),
            scrapes: Rate::new(per_second),
        }
    }

    pub fn identify(&self, headers: &HeaderMap) -> Caller {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map_or("", |(_, token)| token.trim());
        let matches = |token: &String| bool::from(token.as_bytes().ct_eq(given.as_bytes()));
        if self.token.as_ref().is_none_or(matches) {
            Caller::Operator
        } else if self.metrics_token.as_ref().is_some_and(matches) {
            Caller::Monitor
        } else {
            Caller::Stranger
        }
    }

    pub fn admit(&self, caller: Caller, access: Access) -> Result<(), Problem> {
        let rate = match (caller, access) {
            (_, Access::Anyone) => return Ok(()),
            (Caller::Stranger, _) => {
                let detail = "the token is missing or wrong; send that of api.token_file as Authorization: Bearer TOKEN";
                let problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail);
                return Err(problem.with_header(header::WWW_AUTHENTICATE, "Bearer"));
            }
            (_, Access::Monitor) => &self.scrapes,
            (Caller::Monitor, _) => {
                let detail = "this token opens only /metrics";
                return Err(Problem::new(StatusCode::FORBIDDEN, "forbidden", detail));
            }
            (Caller::Operator, _) => &self.requests,
        };
        if rate.allows(Instant::now()) {
            return Ok(());
        }
        let detail = "too many requests; slow down, or raise api.requests_per_s";
        Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail).retry_soon())
    }
}

/// A bucket that holds one second's requests.
struct Rate {
    interval: Duration,
    full_at: Mutex<Instant>,
}

impl Rate {
    fn new(per_second: u32) -> Self {
        Self {
            interval: Duration::from_secs(1) / per_second.max(1),
            full_at: Mutex::new(Instant::now()),
        }
    }

    fn allows(&self, now: Instant) -> bool {
        let mut full_at = self.full_at.lock().unwrap_or_else(PoisonError::into_inner);
        let next = now.max(*full_at) + self.interval;
        let allowed = next <= now + Duration::from_secs(1);
        if allowed {
            *full_at = next;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_allows_one_second_at_once_and_saves_up_no_more() {
        let (rate, start) = (Rate::new(100), Instant::now());
        let allowed_at = |ms| {
            let now = start + Duration::from_millis(ms);
            (0..1000).filter(|_| rate.allows(now)).count()
        };
        assert_eq!([0, 0, 250, 60_000].map(allowed_at), [100, 0, 25, 100]);
    }
}
