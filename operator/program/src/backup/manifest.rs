//! The two records in a backup's folder: one that is written first, and one that is written last.

use anyhow::{Context, Result};
use chrono::{SecondsFormat, Utc};
use serde::{Deserialize, Serialize};
use slotwise_slot::SlotSet;

use super::store::{Folder, Listing};
use super::{Refusal, refuse};

pub const START: &str = "started.json";
pub const MANIFEST: &str = "manifest.json";
pub const FORMAT_VERSION: u64 = 1;

/// Shows that a folder is a backup's, even if that was never finished.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Start {
    pub started_at: String,
    /// The schedule whose retention may delete it.
    pub schedule: Option<String>,
}

/// A folder is a backup once it has one.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub format_version: u64,
    pub id: String,
    pub started_at: String,
    pub finished_at: String,
    pub files: Vec<Part>,
}

/// An RDB file with all the keys of some slots, and no others.
#[derive(Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    /// Ranges, as in `0-99 200`.
    pub slots: String,
    pub keys: u64,
    pub bytes: u64,
    pub sha256: String,
    /// The id of the node that it was read from.
    pub node: String,
}

impl Part {
    /// The token keeps two runs from writing to the same file.
    pub fn name(first_slot: u16, token: &str) -> String {
        format!("part-{first_slot:05}-{token}.rdb")
    }

    pub fn is_name(name: &str) -> bool {
        name.starts_with("part-") && name.ends_with(".rdb")
    }
}

impl Manifest {
    /// Gives `None` if the folder has none.
    pub async fn read(folder: &Folder) -> Result<Option<Manifest>> {
        let Some(json) = folder.read(MANIFEST).await? else { return Ok(None) };
        let damaged = || Refusal(format!("{folder}/{MANIFEST} is damaged"));
        let fields: serde_json::Value = serde_json::from_slice(&json).with_context(damaged)?;
        let version = fields["formatVersion"].as_u64().with_context(damaged)?;
        if version != FORMAT_VERSION {
            return refuse(format!(
                "{folder}/{MANIFEST} has format version {version}, and this release reads only \
                 version {FORMAT_VERSION}"
            ));
        }
        serde_json::from_value(fields).with_context(damaged)
    }

    /// Every slot must be in exactly one file, and every file there at its full size.
    pub fn check(&self, folder: &Folder, listing: &Listing) -> Result<()> {
        let mut left = SlotSet::full();
        for Part { name, slots, bytes, .. } in &self.files {
            let Some(slots) = SlotSet::parse(slots).filter(|slots| slots.is_subset(&left)) else {
                return refuse(format!(
                    "{folder}/{MANIFEST} is damaged: the slots of {name} are malformed, or in \
                     another file too"
                ));
            };
            left = left.difference(&slots);
            match listing.size_of(name) {
                None => return refuse(format!("{folder}/{name} is missing from the backup")),
                Some(size) if size != *bytes => {
                    return refuse(format!(
                        "{folder}/{name} is damaged: it has {size} bytes, and should have {bytes}"
                    ));
                }
                Some(_) => {}
            }
        }
        if !left.is_empty() {
            return refuse(format!("{folder}/{MANIFEST} has no file for the slots {left}"));
        }
        Ok(())
    }

    pub fn summary(&self) -> String {
        let sum = |count: fn(&Part) -> u64| self.files.iter().map(count).sum::<u64>();
        let (keys, bytes) = (sum(|part| part.keys), sum(|part| part.bytes));
        format!("backed up {keys} keys in {} files of {bytes} bytes", self.files.len())
    }
}

/// In a form that sorts as text.
pub fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true)
}
