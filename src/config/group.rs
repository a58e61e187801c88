//! `[group]`

use super::{Api, Problem, error::within, text};
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates};
use serde::{Deserialize, Deserializer, de::Error};
use std::fmt;
use std::path::{Path, PathBuf};

/// Text that may hold a password, and so is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

// serde's own errors would quote the value.
impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input).map(Self);
        text.map_err(|_| D::Error::custom("this is not text, expected it in double quotes"))
    }
}

fn urls<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Secret>, D::Error> {
    Vec::deserialize(input).map_err(|_| {
        D::Error::custom(
            "this is no list of URLs, expected [\"redis://10.0.0.5:6379\"] or the like",
        )
    })
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Group {
    /// One standalone server, or any nodes of a Cluster.
    #[serde(deserialize_with = "urls")]
    pub servers: Vec<Secret>,
    /// The start of every key. Appliances with one name on one Redis are a group.
    pub name: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    /// Replaces the system's certificate authorities.
    pub tls_ca: Option<PathBuf>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// How far behind its peers an appliance may be, and still supply.
    pub window_ms: u64,
    /// How long a silent peer is waited for.
    pub takeover_s: u64,
    /// Changes kept for Redis. By default `capacity`, within 65,536 and 1,000,000.
    pub backlog: Option<usize>,
}

impl Default for Group {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            name: "capcache".into(),
            username: None,
            password: None,
            password_file: None,
            tls_ca: None,
            tls_certificate: None,
            tls_key: None,
            window_ms: 1000,
            takeover_s: 10,
            backlog: None,
        }
    }
}

/// How to reach Redis, with the contents of the files that are named.
pub struct Access {
    pub servers: Vec<ConnectionInfo>,
    pub tls: Option<TlsCertificates>,
}

impl Group {
    /// Makes relative paths start at the folder of the configuration file.
    pub(super) fn resolve(&mut self, folder: &Path) {
        for path in [
            &mut self.password_file,
            &mut self.tls_ca,
            &mut self.tls_certificate,
            &mut self.tls_key,
        ] {
            *path = path.take().map(|path| folder.join(path));
        }
    }

    pub(super) fn validate(&self) -> Result<(), Problem> {
        within("group.window_ms", self.window_ms, 100..=60_000)?;
        let shortest = self.window_ms.div_ceil(1000);
        within("group.takeover_s", self.takeover_s, shortest..=31_536_000)?;
        let backlog = self.backlog.unwrap_or(65_536);
        within("group.backlog", backlog as u64, 256..=100_000_000)?;
        let servers = self.parse_servers()?;
        let secure = servers.iter().filter(|server| is_tls(server)).count();
        let in_url = |server: &ConnectionInfo| server.redis_settings().password().is_some();
        let passwords =
            [servers.iter().any(in_url), self.password.is_some(), self.password_file.is_some()];
        let passwords = passwords.into_iter().filter(|&given| given).count();
        let plain = |c: u8| c.is_ascii_alphanumeric() || b"-_.".contains(&c);
        let (key, cause, fix) = if servers.is_empty() {
            (
                "group.servers",
                "no Redis server is named",
                "add servers = [\"redis://10.0.0.5:6379\"], or remove [group]",
            )
        } else if !(1..=32).contains(&self.name.len()) || !self.name.bytes().all(plain) {
            (
                "group.name",
                "the name cannot start a key",
                "write 1 to 32 letters, digits, dots, hyphens or underscores",
            )
        } else if secure != 0 && secure != servers.len() {
            (
                "group.servers",
                "some URLs use TLS and some do not",
                "start all with rediss://, or none",
            )
        } else if secure == 0 && (self.tls_ca.is_some() || self.tls_certificate.is_some()) {
            (
                "group.servers",
                "TLS files are named, but the URLs do not use TLS",
                "start them with rediss://, or remove the tls_ keys",
            )
        } else if self.tls_certificate.is_some() != self.tls_key.is_some() {
            (
                "group.tls_key",
                "a client certificate and its key go together",
                "set both tls_certificate and tls_key, or neither",
            )
        } else if passwords > 1 {
            (
                "group.password",
                "the password is given more than once",
                "keep one of password, password_file and the URL's",
            )
        } else if passwords == 0 && self.username.is_some() {
            ("group.username", "the user has no password", "set password_file or password")
        } else {
            return Ok(());
        };
        Err(Problem::new(key, cause, fix))
    }

    fn parse_servers(&self) -> Result<Vec<ConnectionInfo>, Problem> {
        let parse = |(index, url): (usize, &Secret)| {
            let server = url.0.as_str().into_connection_info().ok();
            // A fragment either turns certificate checks off or is the rest of a password.
            server.filter(|_| !url.0.contains('#')).ok_or_else(|| {
                Problem::new(
                    "group.servers",
                    format!("entry {} is no Redis URL", index + 1),
                    "write redis://HOST:PORT, rediss://HOST:PORT for TLS, or unix:///PATH",
                )
            })
        };
        self.servers.iter().enumerate().map(parse).collect()
    }

    /// Reads the files anew, so that a new password or certificate needs no restart.
    pub fn access(&self) -> Result<Access, Problem> {
        let password = match &self.password_file {
            Some(path) => Some(password_in(path)?),
            None => self.password.clone(),
        };
        let log_in = |server: ConnectionInfo| {
            let mut settings = server.redis_settings().clone();
            if let Some(username) = &self.username {
                settings = settings.set_username(username);
            }
            if let Some(password) = &password {
                settings = settings.set_password(&password.0);
            }
            server.set_redis_settings(settings)
        };
        let servers: Vec<_> = self.parse_servers()?.into_iter().map(log_in).collect();
        let tls = servers.iter().any(is_tls).then(|| self.certificates());
        Ok(Access { tls: tls.transpose()?, servers })
    }

    fn certificates(&self) -> Result<TlsCertificates, Problem> {
        const FIX: &str = "name a PEM file; a key must not be encrypted";
        let read = |key, path: &Path| {
            text::read(path).map_err(|cause| {
                Problem::new(key, format!("cannot read {}: {cause}", path.display()), FIX)
            })
        };
        let mut tls = TlsCertificates { client_tls: None, root_cert: None };
        if let Some(path) = &self.tls_ca {
            Api::certificates(path).map_err(|cause| Problem::new("group.tls_ca", cause, FIX))?;
            tls.root_cert = Some(read("group.tls_ca", path)?);
        }
        if let (Some(certificate), Some(key)) = (&self.tls_certificate, &self.tls_key) {
            let pair = Api {
                tls_certificate: Some(certificate.clone()),
                tls_key: Some(key.clone()),
                ..Api::default()
            };
            let ours = |key: &str| key.replace("api.", "group.");
            pair.tls().map_err(|(key, cause)| Problem::new(&ours(key), cause, FIX))?;
            tls.client_tls = Some(redis::ClientTlsConfig {
                client_cert: read("group.tls_certificate", certificate)?,
                client_key: read("group.tls_key", key)?,
            });
        }
        Ok(tls)
    }
}

fn is_tls(server: &ConnectionInfo) -> bool {
    matches!(server.addr(), ConnectionAddr::TcpTls { .. })
}

fn password_in(path: &Path) -> Result<Secret, Problem> {
    let problem = |cause: &dyn fmt::Display| {
        Problem::new(
            "group.password_file",
            format!("cannot use {}: {cause}", path.display()),
            "name a file that holds the password on one line",
        )
    };
    let octets = text::read(path).map_err(|cause| problem(&cause))?;
    let text = text::decode(&octets).map_err(|cause| problem(&cause))?;
    match text.trim_end_matches('\n') {
        "" => Err(problem(&"it is empty")),
        lines if lines.contains('\n') => Err(problem(&"it has several lines")),
        password => Ok(Secret(password.to_owned())),
    }
}
