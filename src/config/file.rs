//! Reads and checks a configuration file.

use super::error::{ConfigError, Problem};
use super::{machine::Machine, settings::Config, text, validate};
use std::path::Path;

impl Config {
    /// Reads a file for a command that opens no port, such as `replay`.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::load_with(path, |_| Ok(()))
    }

    /// Reads a file for `run` and `check`: it must name ports and cores, and fit the machine.
    pub fn load_for(path: &Path, machine: &Machine) -> Result<Self, ConfigError> {
        Self::load_with(path, |config| validate::data_plane(config, machine))
    }

    fn load_with(
        path: &Path,
        more: impl Fn(&Self) -> Result<(), Problem>,
    ) -> Result<Self, ConfigError> {
        let octets = text::read(path).map_err(|cause| ConfigError::unreadable(path, cause))?;
        let text = text::decode(&octets).map_err(|cause| ConfigError::unreadable(path, cause))?;
        let mut config: Self =
            toml::from_str(&text).map_err(|cause| ConfigError::syntax(path, &text, &cause))?;
        let folder = path.parent().unwrap_or(Path::new(""));
        config.state = config.state.map(|state| folder.join(state));
        config.api.resolve(folder);
        config.group.iter_mut().for_each(|group| group.resolve(folder));
        validate::values(&config)
            .and_then(|()| more(&config))
            .map_err(|problem| ConfigError::value(path, &text, &problem))?;
        Ok(config)
    }
}
