//! One reading of an appliance's metrics.

use crate::control::client::Client;
use anyhow::ensure;
use std::collections::BTreeMap;
use std::time::Instant;

/// Labels and their values.
pub type Labels<'a> = &'a [(&'a str, &'a str)];

pub struct Sample {
    labels: BTreeMap<String, String>,
    pub value: f64,
}

impl Sample {
    pub fn label(&self, name: &str) -> &str {
        self.labels.get(name).map_or("", String::as_str)
    }
}

pub struct Scrape {
    pub at: Instant,
    /// The raised ones, with their causes.
    pub alarms: BTreeMap<String, Option<String>>,
    /// By name, without `capcache_`.
    samples: BTreeMap<String, Vec<Sample>>,
}

#[derive(serde::Deserialize)]
struct Health {
    alarms: BTreeMap<String, Option<String>>,
}

impl Scrape {
    pub fn take(client: &Client) -> anyhow::Result<Self> {
        let mut scrape =
            Self::parse(&std::io::read_to_string(client.get("/metrics")?)?, Instant::now());
        ensure!(scrape.samples.contains_key("build_info"), "{client} is not a capcache appliance");
        scrape.alarms = client.get_json::<Health>("/healthz")?.alarms;
        Ok(scrape)
    }

    /// Reads the appliance's own text, whose label values hold no comma, quote or space.
    pub fn parse(text: &str, at: Instant) -> Self {
        let mut samples = BTreeMap::<_, Vec<_>>::new();
        for (series, value) in text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.split_once(' '))
        {
            let (name, labels) =
                series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
            let labels = labels.split(',').filter_map(|pair| pair.split_once('='));
            samples.entry(name.trim_start_matches("capcache_").to_owned()).or_default().push(
                Sample {
                    labels: labels
                        .map(|(label, value)| (label.into(), value.trim_matches('"').into()))
                        .collect(),
                    value: value.parse().unwrap_or(0.0),
                },
            );
        }
        Self { at, alarms: BTreeMap::new(), samples }
    }

    /// A metric's samples that have these labels.
    pub fn find(&self, name: &str, labels: Labels) -> impl Iterator<Item = &Sample> {
        let fits = |sample: &&Sample| {
            labels
                .iter()
                .all(|(label, value)| sample.labels.get(*label).is_some_and(|own| own == value))
        };
        self.samples.get(name).into_iter().flatten().filter(fits)
    }

    /// The sum of a metric's samples that have these labels.
    pub fn sum(&self, name: &str, labels: Labels) -> f64 {
        self.find(name, labels).fold(0.0, |sum, sample| sum + sample.value)
    }

    /// The values that a label has in a metric, each once, in the order of their samples.
    pub fn values(&self, name: &str, label: &str) -> Vec<&str> {
        let mut values = Vec::new();
        for value in self
            .samples
            .get(name)
            .into_iter()
            .flatten()
            .filter_map(|sample| sample.labels.get(label))
        {
            if !values.contains(&value.as_str()) {
                values.push(value);
            }
        }
        values
    }
}
