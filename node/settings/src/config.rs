//! CONFIG GET and CONFIG SET.

use slotwise_resp::glob;

use crate::directive::NOT_TEXT;
use crate::{Change, Directive, Settings};

/// Displays as the error reply, without its `ERR`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {cause}")]
    Failed { name: String, cause: String },
}

impl Settings {
    /// The names that match any of the patterns, aliases included, with their values.
    pub fn config_get(&self, patterns: &[impl AsRef<[u8]>]) -> Vec<(&'static str, String)> {
        let wanted = |name: &&&str| {
            patterns
                .iter()
                .any(|pattern| glob::matches_ignoring_case(pattern.as_ref(), name.as_bytes()))
        };
        Directive::all()
            .filter(|directive| directive.change != Change::Repeated)
            // Whoever reads it could join the bus, and so act as any node.
            .filter(|directive| directive.name() != "cluster-secret")
            .flat_map(|directive| {
                directive.names.iter().filter(wanted).map(|&name| (name, directive.get(self)))
            })
            .collect()
    }

    /// These settings with all the pairs applied. Returning a copy lets the caller put it into
    /// effect first, and keep the old one if that fails.
    pub fn config_set<'a>(
        &self,
        pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        may_set_protected: bool,
    ) -> Result<Settings, SetError> {
        let mut next = self.clone();
        let mut seen = Vec::new();
        for (name, value) in pairs {
            let name = String::from_utf8_lossy(name);
            let directive = Directive::find(&name)
                .ok()
                .filter(|directive| directive.change != Change::Repeated)
                .ok_or_else(|| SetError::Unknown(name.to_string()))?;
            let outcome = match (directive.change, str::from_utf8(value)) {
                (Change::AtStart, _) => Err("can't set immutable config".into()),
                (Change::Protected, _) if !may_set_protected => {
                    Err("can't set protected config".into())
                }
                _ if seen.contains(&directive.name()) => Err("duplicate parameter".into()),
                (_, Err(_)) => Err(NOT_TEXT.into()),
                (_, Ok(value)) => directive.set_text(&mut next, value),
            };
            outcome.map_err(|cause| SetError::Failed { name: name.into_owned(), cause })?;
            seen.push(directive.name());
        }
        Ok(next)
    }
}
