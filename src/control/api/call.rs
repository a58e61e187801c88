//! A request as its handler sees it.

use super::dispatch::Turn;
use super::gate::Caller;
use super::reply::Problem;
use super::values::NodeName;
use crate::types::{Identity, Node};
use axum::body::Bytes;
use axum::http::request::Parts;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

pub struct Call {
    /// The route's path, with its placeholders.
    template: &'static str,
    pub head: Parts,
    pub query: Vec<(String, String)>,
    pub body: Bytes,
    pub caller: Caller,
    pub turn: Turn,
}

impl Call {
    pub fn new(
        template: &'static str,
        head: Parts,
        body: Bytes,
        caller: Caller,
        turn: Turn,
    ) -> Self {
        let text = head.uri.query().unwrap_or_default();
        let query = form_urlencoded::parse(text.as_bytes()).into_owned().collect();
        Self { template, head, query, body, caller, turn }
    }

    /// A misspelt parameter is refused, since without it a request means something else.
    pub fn check_query(&self, known: impl Iterator<Item = &'static str>) -> Result<(), Problem> {
        let known: Vec<_> = known.collect();
        let Some((name, _)) = self.query.iter().find(|(name, _)| !known.contains(&name.as_str()))
        else {
            return Ok(());
        };
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        Err(Problem::invalid(format!("unknown parameter {name:?}; this route takes {known}")))
    }

    /// The segment of the path that stands at `placeholder`.
    pub fn segment<T: FromStr<Err: Display>>(&self, placeholder: &str) -> Result<T, Problem> {
        let mut pairs = self.template.split('/').zip(self.head.uri.path().split('/'));
        let (_, text) = pairs.find(|(own, _)| *own == placeholder).unwrap_or_default();
        let text = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        text.parse().map_err(Problem::invalid)
    }

    pub fn identity(&self) -> Result<Identity, Problem> {
        self.segment("{identity}")
    }

    pub fn parameter<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Problem> {
        let mut values = self.query.iter().filter(|(given, _)| given == name);
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some((_, value)), None) => value
                .parse()
                .map(Some)
                .map_err(|cause| Problem::invalid(format!("{name}: {cause}"))),
            _ => Err(Problem::invalid(format!("{name} is given twice"))),
        }
    }

    pub fn number(
        &self,
        name: &str,
        range: RangeInclusive<usize>,
    ) -> Result<Option<usize>, Problem> {
        let Some(text) = self.parameter::<String>(name)? else {
            return Ok(None);
        };
        match text.parse() {
            Ok(number) if range.contains(&number) => Ok(Some(number)),
            _ => Err(Problem::invalid(format!(
                "{name} takes a number from {} to {}",
                range.start(),
                range.end()
            ))),
        }
    }

    pub fn node(&self) -> Result<Option<Node>, Problem> {
        let text = self.parameter::<String>("node")?;
        let name = text.map(|text| text.parse()).transpose().map_err(Problem::invalid)?;
        Ok(name.map(|NodeName(node)| node))
    }
}
