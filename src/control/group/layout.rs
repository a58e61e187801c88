//! The keys in Redis, and every command on them. docs/formats.md describes this layout.

use super::row::{Digest, key_octets, read_key};
use super::server::Server;
use crate::cache::fold;
use crate::config::Group;
use crate::types::Key;
use anyhow::{Result, bail, ensure};
use redis::{Cmd, cmd};
use std::collections::HashMap;
use std::time::Duration;

const VERSION: u64 = 1;
pub const PARTITIONS: usize = 16;
/// Each tag's slot lies in the middle of one sixteenth of a Cluster's slots.
const TAGS: [u8; PARTITIONS] = [18, 3, 65, 157, 19, 2, 64, 141, 111, 23, 70, 49, 107, 0, 66, 48];
/// How often a value is read again because another member changed it first.
const ATTEMPTS: usize = 16;

/// A value that members read, merge and write back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Record(Key),
    /// By the [`Key::id`] of a temporary identity.
    Claims(u64),
}

/// What becomes of a value.
pub enum Write {
    None,
    /// Members learn of it through the log, if it is a record.
    New(Vec<u8>),
    /// It differs only in who wrote it.
    Quiet(Vec<u8>),
}

/// A member's last heartbeat. Its times are the group's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Beat {
    pub at: u64,
    /// Every change that it made before this time is in Redis. None once it has left.
    pub published: Option<u64>,
    /// Redis may have lost its changes from before this time.
    pub kept_since: u64,
}

/// One partition's `meta` hash.
#[derive(Debug, Default)]
pub struct Meta {
    pub epoch: u64,
    pub head: u64,
    pub generation: u64,
    pub beats: HashMap<u64, Beat>,
}

impl Meta {
    fn parse(fields: &HashMap<String, String>) -> Result<Self> {
        let number = |name| fields.get(name).and_then(|text| text.parse().ok());
        if let Some(layout) = fields.get("layout").filter(|_| number("layout") != Some(VERSION)) {
            bail!(
                "the group has layout {layout}, and this release knows only {VERSION}; \
                 upgrade it, or choose another group.name"
            );
        }
        let beat = |(name, value): (&String, &String)| {
            let member = u64::from_str_radix(name.strip_prefix("member:")?, 16).ok()?;
            let mut times = value.split(' ').map(|time| time.parse().ok());
            let beat = Beat {
                at: times.next()??,
                kept_since: times.next()??,
                published: times.next().flatten(),
            };
            Some((member, beat))
        };
        Ok(Self {
            epoch: number("epoch").unwrap_or(0),
            head: number("head").unwrap_or(0),
            generation: number("generation").unwrap_or(0),
            beats: fields.iter().filter_map(beat).collect(),
        })
    }
}

/// A reading of the group's clock. Generations are times in microseconds.
pub struct Tick {
    pub now: u64,
    pub former_generation: u64,
    pub generation: u64,
}

/// One group's keys on a connected server.
pub struct Layout {
    server: Server,
    prefixes: [String; PARTITIONS],
    record_ttl_ms: u64,
    /// As of the last [`Self::metas`]. A value of another epoch is void.
    epochs: [u64; PARTITIONS],
    /// The group's time in microseconds, as of the last [`Self::tick`].
    now: u64,
    /// The scripts' hashes.
    swap: String,
    beat: String,
    epoch: String,
    clock: String,
}

fn partition(id: u64) -> usize {
    (fold(id, 0x9e37_79b9_7f4a_7c15) % PARTITIONS as u64) as usize
}

fn call(script: &str, keys: &[String]) -> Cmd {
    let mut command = cmd("EVALSHA");
    command.arg(script).arg(keys.len()).arg(keys);
    command
}

fn on(name: &str, key: String, more: impl redis::ToRedisArgs) -> Cmd {
    let mut command = cmd(name);
    command.arg(key).arg(more);
    command
}

const NO_ARGUMENT: Option<u8> = None;

impl Place {
    fn partition(self) -> usize {
        match self {
            Self::Record(key) => partition(key.id()),
            Self::Claims(id) => partition(id),
        }
    }
}

impl Layout {
    pub fn connect(group: &Group, record_ttl: Duration) -> Result<Self> {
        let prefixes = TAGS.map(|tag| format!("{}:{{{tag}}}:", group.name));
        let mut server = Server::connect(group, &prefixes)?;
        Ok(Self {
            swap: server.load(include_str!("swap.lua"))?,
            beat: server.load(include_str!("beat.lua"))?,
            epoch: server.load(include_str!("epoch.lua"))?,
            clock: server.load(include_str!("clock.lua"))?,
            server,
            prefixes,
            record_ttl_ms: record_ttl.as_millis() as u64,
            epochs: [0; PARTITIONS],
            now: 0,
        })
    }

    /// All else must outlive a record, which an appliance keeps for up to twice its time to live.
    fn long_ttl_ms(&self) -> u64 {
        (3 * self.record_ttl_ms).max(60_000)
    }

    fn name(&self, partition: usize, name: &str) -> String {
        [&self.prefixes[partition], name].concat()
    }

    fn own_keys(&self, partition: usize) -> Vec<String> {
        vec![self.name(partition, "meta"), self.name(partition, "log")]
    }

    fn place(&self, place: Place) -> String {
        let prefix = &self.prefixes[place.partition()];
        match place {
            Place::Record(key) => format!("{prefix}r:{:016x}{:08x}", key.id(), key.node.0),
            Place::Claims(id) => format!("{prefix}t:{id:016x}"),
        }
    }

    fn capability(&self, digest: &Digest) -> String {
        let prefix = &self.prefixes[usize::from(digest[0]) % PARTITIONS];
        format!("{prefix}c:{}", hex::encode(digest))
    }

    pub fn metas(&mut self) -> Result<Vec<Meta>> {
        let commands: [_; PARTITIONS] =
            std::array::from_fn(|at| on("HGETALL", self.name(at, "meta"), NO_ARGUMENT));
        let metas = self.server.run(commands)?;
        let metas: Vec<_> = metas.iter().map(Meta::parse).collect::<Result<_>>()?;
        self.epochs = std::array::from_fn(|at| metas[at].epoch);
        Ok(metas)
    }

    /// In one pipeline, so that a peer does not meet a server with only some of them ended.
    pub fn end_epochs(&mut self, partitions: &[usize]) -> Result<()> {
        let command = |&at: &usize| {
            let mut command = call(&self.epoch, &[self.name(at, "meta")]);
            command.arg((self.epochs[at], fastrand::u64(1..), VERSION, self.long_ttl_ms()));
            command
        };
        let commands: Vec<_> = partitions.iter().map(command).collect();
        self.server.run::<()>(commands).map(drop)
    }

    pub fn tick(&mut self, not_before: u64, generation: u64, raise: bool) -> Result<Tick> {
        let mut command = call(&self.clock, &[self.name(0, "meta")]);
        command.arg((not_before / 1000, generation, raise, self.long_ttl_ms()));
        let replies: Vec<(u64, u64, u64)> = self.server.run([command])?;
        let (now, former_generation, generation) = replies[0];
        self.now = now;
        Ok(Tick { now: now.saturating_mul(1000), former_generation, generation })
    }

    pub fn beat(&mut self, member: u64, beat: Beat) -> Result<()> {
        let published = beat.published.map_or("left".into(), |at| at.to_string());
        let value = format!("{} {} {published}", beat.at, beat.kept_since);
        let expired = self.now.saturating_sub(self.record_ttl_ms * 1000);
        let commands: [_; PARTITIONS] = std::array::from_fn(|at| {
            let mut command = call(&self.beat, &self.own_keys(at));
            command.arg((self.epochs[at], expired, self.long_ttl_ms()));
            command.arg((format!("member:{member:016x}"), &value));
            command
        });
        self.server.run::<()>(commands).map(drop)
    }

    pub fn remove_member(&mut self, member: u64) -> Result<()> {
        let field = format!("member:{member:016x}");
        let commands: [_; PARTITIONS] =
            std::array::from_fn(|at| on("HDEL", self.name(at, "meta"), &field));
        self.server.run::<()>(commands).map(drop)
    }

    /// Whether a server would drop keys when it is full. A user who may not ask is told no.
    pub fn evicts(&mut self) -> Result<bool> {
        const ASK: &str = "local info = redis.pcall('INFO', 'memory') \
            return type(info) == 'string' and not info:find('maxmemory:0\\r') \
            and not info:find('noeviction') and 1 or 0";
        let commands: [_; PARTITIONS] =
            std::array::from_fn(|at| on("EVAL", ASK.into(), (1, self.name(at, "meta"))));
        Ok(self.server.run::<bool>(commands)?.contains(&true))
    }

    /// For each partition and position, up to `count` records written since, with their positions.
    pub fn log(&mut self, from: &[(usize, u64)], count: usize) -> Result<Vec<Vec<(Key, u64)>>> {
        let command = |&(at, position): &(usize, u64)| {
            let range = (format!("({position}"), "+inf", "BYSCORE", "LIMIT", 0, count);
            on("ZRANGE", self.name(at, "log"), (range, "WITHSCORES"))
        };
        let commands: Vec<_> = from.iter().map(command).collect();
        let entry = |(name, score): (Vec<u8>, f64)| match read_key(&name) {
            Some(key) => Ok((key, score as u64)),
            None => bail!("a log holds a name that is no subscriber's"),
        };
        let pages = self.server.run::<Vec<(Vec<u8>, f64)>>(commands)?;
        let page = |page: Vec<_>| page.into_iter().map(entry).collect();
        pages.into_iter().map(page).collect()
    }

    fn get(&mut self, places: impl Iterator<Item = Place>) -> Result<Vec<Option<Vec<u8>>>> {
        let get = |place| on("GET", self.place(place), NO_ARGUMENT);
        let commands: Vec<_> = places.map(get).collect();
        self.server.run(commands)
    }

    fn current<'a>(&self, place: Place, value: Option<&'a [u8]>) -> Option<&'a [u8]> {
        value?.strip_prefix(&self.epochs[place.partition()].to_be_bytes())
    }

    pub fn records(&mut self, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>> {
        let places = keys.iter().copied().map(Place::Record);
        let values = self.get(places.clone())?;
        let current = |(place, value): (Place, Option<Vec<u8>>)| {
            self.current(place, value.as_deref()).map(<[u8]>::to_vec)
        };
        Ok(places.zip(values).map(current).collect())
    }

    /// Changes each value atomically. `merge` gets its index and its octets, perhaps several times.
    pub fn update(
        &mut self,
        places: &[Place],
        mut merge: impl FnMut(usize, Option<&[u8]>) -> Write,
    ) -> Result<()> {
        let mut left: Vec<_> = (0..places.len()).collect();
        for _ in 0..ATTEMPTS {
            let values = self.get(left.iter().map(|&index| places[index]))?;
            let mut writes: [Vec<_>; PARTITIONS] = Default::default();
            for (index, old) in left.drain(..).zip(values) {
                let place = places[index];
                let (new, name) = match (merge(index, self.current(place, old.as_deref())), place) {
                    (Write::None, _) => continue,
                    (Write::Quiet(new), _) => (new, b"=".to_vec()),
                    (Write::New(new), Place::Record(key)) => (new, key_octets(key).to_vec()),
                    (Write::New(new), Place::Claims(_)) => (new, Vec::new()),
                };
                let new = [&self.epochs[place.partition()].to_be_bytes()[..], &new].concat();
                writes[place.partition()].push((index, (old.unwrap_or_default(), new, name)));
            }
            let busy = || (0..PARTITIONS).filter(|&at| !writes[at].is_empty());
            let command = |at: usize| {
                let mut keys = self.own_keys(at);
                keys.extend(writes[at].iter().map(|write| self.place(places[write.0])));
                let ttl = match places[0] {
                    Place::Record(_) => self.record_ttl_ms,
                    Place::Claims(_) => self.long_ttl_ms(),
                };
                let mut command = call(&self.swap, &keys);
                command.arg((self.epochs[at], ttl, self.now));
                writes[at].iter().for_each(|write| _ = command.arg(&write.1));
                command
            };
            let commands: Vec<_> = busy().map(command).collect();
            for (at, changed) in busy().zip(self.server.run::<Vec<usize>>(commands)?) {
                left.extend(changed.iter().filter_map(|&n| Some(writes[at].get(n)?.0)));
            }
            if left.is_empty() {
                break;
            }
        }
        ensure!(left.is_empty(), "other members keep changing a value first");
        Ok(())
    }

    /// Renews the capabilities' time to live, and sends those that Redis lacks. Gives their octets.
    pub fn keep_capabilities(&mut self, capabilities: &[(Digest, &[u8])]) -> Result<usize> {
        let ttl = self.long_ttl_ms();
        let renew = |(digest, _): &(Digest, _)| on("PEXPIRE", self.capability(digest), ttl);
        let commands: Vec<_> = capabilities.iter().map(renew).collect();
        let present = self.server.run::<bool>(commands)?;
        let absent = capabilities.iter().zip(present).filter(|(_, present)| !present);
        let (mut commands, mut sent) = (Vec::new(), 0);
        for ((digest, octets), _) in absent {
            commands.push(on("SET", self.capability(digest), (octets, "PX", ttl)));
            sent += octets.len();
        }
        self.server.run::<()>(commands).map(|_| sent)
    }

    pub fn capabilities(&mut self, digests: &[Digest]) -> Result<Vec<Option<Vec<u8>>>> {
        let get = |digest| on("GET", self.capability(digest), NO_ARGUMENT);
        let commands: Vec<_> = digests.iter().map(get).collect();
        self.server.run(commands)
    }
}
