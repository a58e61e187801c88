//! `[api]`

use super::{Problem, error::within, text};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::{Deserialize, Deserializer, de::Error};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const SHORTEST_TOKEN: usize = 16;
const MAKE_TOKEN: &str = "make one with: (umask 077; openssl rand -hex 32 > FILE)";

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Api {
    pub socket: Option<PathBuf>,
    pub socket_mode: u32,
    #[serde(deserialize_with = "address")]
    pub listen: Option<SocketAddr>,
    pub token_file: Option<PathBuf>,
    /// A second token, which opens only `/metrics`.
    pub metrics_token_file: Option<PathBuf>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// On the socket, and as many again on TCP.
    pub connections: usize,
    /// On the socket, and as many again on TCP.
    pub requests_per_s: u32,
    pub timeout_s: u64,
}

impl Default for Api {
    fn default() -> Self {
        Self {
            socket: None,
            socket_mode: 0o600,
            listen: None,
            token_file: None,
            metrics_token_file: None,
            tls_certificate: None,
            tls_key: None,
            connections: 256,
            requests_per_s: 50_000,
            timeout_s: 30,
        }
    }
}

fn address<'de, D: Deserializer<'de>>(input: D) -> Result<Option<SocketAddr>, D::Error> {
    let text = String::deserialize(input)?;
    text.parse().map(Some).map_err(|_| {
        D::Error::custom(format!(
            "{text:?} is no IP address with a port; write it like \"127.0.0.1:9470\" or \"[::]:9470\""
        ))
    })
}

impl Api {
    /// Makes relative paths start at the folder of the configuration file.
    pub(super) fn resolve(&mut self, folder: &Path) {
        for path in [
            &mut self.socket,
            &mut self.token_file,
            &mut self.metrics_token_file,
            &mut self.tls_certificate,
            &mut self.tls_key,
        ] {
            *path = path.take().map(|path| folder.join(path));
        }
    }

    pub(super) fn validate(&self) -> Result<(), Problem> {
        within("api.connections", self.connections as u64, 1..=16_384)?;
        within("api.requests_per_s", self.requests_per_s.into(), 1..=10_000_000)?;
        within("api.timeout_s", self.timeout_s, 1..=3600)?;
        let socket = self.socket.as_deref().map_or(0, |path| path.as_os_str().len());
        let (certificate, key) = (self.tls_certificate.is_some(), self.tls_key.is_some());
        let token = self.token_file.is_some();
        let (key, cause, fix) = match self.listen {
            _ if socket > 107 => {
                ("api.socket", "a socket's path holds at most 107 octets", "choose a shorter path")
            }
            _ if ![0o600, 0o660].contains(&self.socket_mode) => (
                "api.socket_mode",
                "only the owner and the group can be let in",
                "write 0o600 or 0o660",
            ),
            None if token || certificate || key || self.metrics_token_file.is_some() => (
                "api.listen",
                "tokens and TLS are for TCP, which is off",
                "add listen = \"127.0.0.1:9470\", or remove those keys",
            ),
            Some(address) if address.port() == 0 => {
                ("api.listen", "clients cannot find port 0", "name a port, such as 9470")
            }
            Some(_) if !token => {
                ("api.listen", "TCP needs a token", "set token_file to a file that holds one")
            }
            Some(_) if certificate != key => (
                if key { "api.tls_key" } else { "api.tls_certificate" },
                "TLS needs a certificate and its key",
                "set both tls_certificate and tls_key",
            ),
            Some(address) if !key && !address.ip().to_canonical().is_loopback() => (
                "api.listen",
                "an address beyond loopback needs TLS",
                "set tls_certificate and tls_key, or listen on 127.0.0.1",
            ),
            _ => return Ok(()),
        };
        Err(Problem::new(key, cause, fix))
    }

    /// What serving needs of the files that are named.
    pub(super) fn validate_files(&self) -> Result<(), Problem> {
        let mut tokens = Vec::new();
        for (key, path) in [
            ("api.token_file", &self.token_file),
            ("api.metrics_token_file", &self.metrics_token_file),
        ] {
            let Some(path) = path else { continue };
            let token = Self::token(path).map_err(|cause| Problem::new(key, cause, MAKE_TOKEN))?;
            if tokens.contains(&token) {
                return Err(Problem::new(key, "it holds the same token as token_file", MAKE_TOKEN));
            }
            tokens.push(token);
        }
        let fix = "name a PEM certificate chain and its unencrypted PEM key";
        self.tls().map(drop).map_err(|(key, cause)| Problem::new(key, cause, fix))
    }

    /// The token in a file.
    pub fn token(path: &Path) -> Result<String, String> {
        let name = path.display();
        let octets = text::read(path).map_err(|cause| format!("cannot read {name}: {cause}"))?;
        let text = text::decode(&octets).map_err(|cause| format!("{name}: {cause}"))?;
        let token = text.trim();
        if token.len() < SHORTEST_TOKEN || !token.bytes().all(|c| c.is_ascii_graphic()) {
            return Err(format!(
                "{name} must hold one token of {SHORTEST_TOKEN} or more ASCII characters, without spaces"
            ));
        }
        Ok(token.to_owned())
    }

    /// The certificates in a PEM file: one or more.
    pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
        let name = path.display();
        let chain: Vec<_> = CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|cause| format!("cannot read {name}: {cause}"))?;
        if chain.is_empty() {
            return Err(format!("{name} holds no PEM certificate"));
        }
        Ok(chain)
    }

    /// The algorithms of TLS. rustls deprecates these only for lacking a post-quantum key exchange.
    #[allow(deprecated)]
    pub fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
        Arc::new(rustls::crypto::ring::default_provider())
    }

    /// The server's side of TLS, if it is on. An error has the key at fault and the cause.
    pub fn tls(&self) -> Result<Option<rustls::ServerConfig>, (&'static str, String)> {
        let (Some(certificate), Some(key)) = (&self.tls_certificate, &self.tls_key) else {
            return Ok(None);
        };
        let chain =
            Self::certificates(certificate).map_err(|cause| ("api.tls_certificate", cause))?;
        let name = key.display();
        let key = PrivateKeyDer::from_pem_file(key).map_err(|cause| {
            ("api.tls_key", format!("cannot read a private key from {name}: {cause}"))
        })?;
        rustls::ServerConfig::builder_with_provider(Self::cryptography())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map(Some)
            .map_err(|cause| {
                ("api.tls_key", format!("{name} cannot be used with the certificate: {cause}"))
            })
    }
}
