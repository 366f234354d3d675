//! Deletes a schedule's older backups, once it has a new one that is whole.

use anyhow::Result;

use super::manifest::{MANIFEST, Manifest, Part, START, Start};
use super::store::{Folder, Listing};

/// Looks only at the backups beside `newest` that are this schedule's and began before it.
pub async fn apply(
    newest: &Folder,
    manifest: &Manifest,
    schedule: &str,
    keep: usize,
) -> Result<()> {
    let Some((parent, _)) = newest.split() else { return Ok(()) };
    let mut older = Vec::new();
    for folder in parent.list().await?.folders {
        let start = folder.read(START).await?;
        if let Some(start) = start.and_then(|json| serde_json::from_slice::<Start>(&json).ok())
            && start.schedule.as_deref() == Some(schedule)
            && start.started_at < manifest.started_at
            && folder.to_string() != newest.to_string()
        {
            older.push((start.started_at, folder));
        }
    }
    older.sort_by(|one, other| other.0.cmp(&one.0));

    let mut kept = 1;
    for (_, folder) in older {
        let listing = folder.list().await?;
        if kept < keep && listing.size_of(MANIFEST).is_some() {
            kept += 1;
        } else {
            delete(&folder, &listing).await?;
        }
    }
    Ok(())
}

/// If this is cut off, what is left passes for no backup, and is still known to be the schedule's.
async fn delete(folder: &Folder, listing: &Listing) -> Result<()> {
    folder.delete(MANIFEST).await?;
    for (name, _) in listing.files.iter().filter(|(name, _)| Part::is_name(name)) {
        folder.delete(name).await?;
    }
    folder.delete(START).await?;
    println!("deleted {folder}");
    Ok(())
}
