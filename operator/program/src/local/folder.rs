//! A local cluster's folder: its saved status, and a subfolder for each member.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use slotwise_planner::{MemberId, Volume};

use crate::resource::Status;
use crate::token::random_token;

const SAVED: &str = "cluster.json";

#[derive(Serialize, Deserialize)]
struct Saved {
    name: String,
    identity: String,
    status: Status,
}

pub struct Folder {
    path: PathBuf,
    name: String,
    identity: String,
    /// Holds the lock that keeps a second run out.
    handle: File,
}

impl Folder {
    pub fn open(path: &Path, name: &str) -> Result<(Folder, Status)> {
        let shown = path.display();
        let handle = fs::create_dir_all(path).and_then(|()| File::open(path));
        let handle = handle.with_context(|| format!("cannot use the folder {shown}"))?;
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("the cluster in {shown} is already running"),
            outcome => outcome.with_context(|| format!("cannot lock {shown}"))?,
        }

        let file = path.join(SAVED);
        let saved = match fs::read(&file) {
            Ok(bytes) => serde_json::from_slice(&bytes)
                .with_context(|| format!("{} is damaged", file.display()))?,
            Err(error) if error.kind() == ErrorKind::NotFound => Saved {
                name: name.into(),
                identity: format!("{name}/{}", random_token()?),
                status: Status::default(),
            },
            Err(error) => {
                return Err(error).with_context(|| format!("cannot read {}", file.display()));
            }
        };
        ensure!(
            saved.name == name,
            "{shown} holds the cluster {}, not {name}; choose another --dir",
            saved.name
        );
        let folder = Folder {
            path: std::path::absolute(path)?,
            name: saved.name,
            identity: saved.identity,
            handle,
        };
        Ok((folder, saved.status))
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    pub fn of_member(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// The members that have a subfolder.
    pub fn volumes(&self) -> Result<BTreeMap<MemberId, Volume>> {
        let mut volumes = BTreeMap::new();
        for entry in fs::read_dir(&self.path)? {
            let member = MemberId::named(&self.name, &entry?.file_name().to_string_lossy());
            volumes.extend(member.map(|member| (member, Volume::Kept)));
        }
        Ok(volumes)
    }

    /// Replaces the file as a whole, so that a crash leaves the old one or the new.
    pub fn save(&self, status: &Status) -> Result<()> {
        let saved = Saved {
            name: self.name.clone(),
            identity: self.identity.clone(),
            status: status.clone(),
        };
        let draft = self.path.join(SAVED).with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(&saved)?)?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(SAVED))?;
        Ok(self.handle.sync_all()?)
    }
}
