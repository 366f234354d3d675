//! The `credentials-file`: users, and the secrets that members show each other, followed as it changes.

use std::collections::BTreeSet;
use std::time::Duration;

use sha2::{Digest, Sha256};
use slotwise_host::Instant;
use slotwise_settings::{Directive, Settings};
use tracing::warn;

use super::Acl;
use crate::fields::Fields;
use crate::system;
use crate::table::Table;

const VARIABLE: &str = "SLOTWISE_CREDENTIALS_FILE";
const PERIOD: Duration = Duration::from_millis(500);
const ALLOWED: [&str; 5] =
    ["user", "masteruser", "masterauth", "cluster-secret", "cluster-secret-mode"];

pub struct Credentials {
    /// Of the content that is in force.
    digest: String,
    /// The users that the file has defined.
    pub users: BTreeSet<String>,
    error: String,
    checked: Instant,
}

/// The file's directives, and the digest of its content.
pub struct Content(Settings, String);

impl Content {
    /// Puts the file's secrets into the settings of a node that is starting.
    pub fn at_start(settings: &mut Settings) -> Result<Option<Content>, String> {
        if settings.credentials_file.is_empty() {
            settings.credentials_file = std::env::var(VARIABLE).unwrap_or_default();
        }
        if settings.credentials_file.is_empty() {
            return Ok(None);
        }
        if !settings.aclfile.is_empty() {
            return Err(
                "users are defined both by a credentials-file and by an aclfile; choose one".into(),
            );
        }
        let content = Content::read(&settings.credentials_file, "")?;
        content.iter().for_each(|content| content.override_in(settings));
        Ok(content)
    }

    /// Gives `None` if it has the digest `known`.
    fn read(path: &str, known: &str) -> Result<Option<Content>, String> {
        let text = std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?;
        let digest = system::hex(&Sha256::digest(&text)[..8]);
        if digest == known {
            return Ok(None);
        }
        let (found, defaults) = (Settings::from_text(path, &text), Settings::default());
        let found = found.map_err(|error| error.to_string())?;
        let is_set = |directive: &&Directive| directive.get(&found) != directive.get(&defaults);
        let set: Vec<&str> = Directive::all().filter(is_set).map(Directive::name).collect();
        match set.iter().find(|name| !ALLOWED.contains(name)) {
            Some(name) => Err(format!("{path}: '{name}' is none of {}", ALLOWED.join(", "))),
            // It may be half written, and would remove every user.
            None if set.is_empty() => Err(format!("{path} has no credentials")),
            None => Ok(Some(Content(found, digest))),
        }
    }

    pub fn override_in(&self, settings: &mut Settings) {
        let Content(file, _) = self;
        settings.masteruser.clone_from(&file.masteruser);
        settings.masterauth.clone_from(&file.masterauth);
        settings.cluster_secret.clone_from(&file.cluster_secret);
        settings.cluster_secret_mode = file.cluster_secret_mode;
    }

    pub fn define_users(self, acl: &mut Acl, table: &'static Table, settings: &Settings) {
        let Content(Settings { user: lines, .. }, digest) = self;
        let earlier = acl.credentials.take().map(|earlier| earlier.users).unwrap_or_default();
        let error = super::redefine(acl, table, settings, &lines, &earlier).join("; ");
        if !error.is_empty() {
            warn!("In the credentials-file, {error}");
        }
        let users = lines.into_iter().map(|mut words| words.swap_remove(0)).collect();
        acl.credentials = Some(Credentials { digest, users, error, checked: Instant::now() });
    }
}

pub fn report(acl: &Acl, fields: &mut Fields) {
    if let Some(Credentials { digest, error, .. }) = &acl.credentials {
        fields
            .add("credentials_digest", digest)
            .add("credentials_error", error.replace(['\r', '\n'], " "));
    }
}

/// The file's content, if it is time to look and it has changed.
pub fn reread(acl: &mut Acl, settings: &Settings) -> Option<Content> {
    let held = acl.credentials.as_mut().filter(|held| held.checked.elapsed() > PERIOD)?;
    held.checked = Instant::now();
    match Content::read(&settings.credentials_file, &held.digest) {
        Ok(content) => return content,
        Err(error) if error == held.error => {}
        Err(error) => {
            warn!("The credentials stay as they are: {error}");
            // Without a digest, the earlier content is loaded too if it returns.
            (held.digest, held.error) = ("none".into(), error);
        }
    }
    None
}
