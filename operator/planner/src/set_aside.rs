//! Tells the user of writes that a failover has left behind, and that a node has saved.

use crate::{Record, World};

/// Notes each member's latest copy in the record, and warns of those that it did not have.
pub(crate) fn report(record: &mut Record, world: &World) -> Vec<(&'static str, String)> {
    let mut warnings = Vec::new();
    for (member, report) in world.reports() {
        let Some(place) = record.members.get_mut(&member) else { continue };
        let known = std::mem::replace(&mut place.set_aside, report.set_aside.clone());
        if let Some(copy) = report.set_aside.as_ref().filter(|&copy| Some(copy) != known.as_ref()) {
            let message = format!(
                "{} had writes that its shard's primary lacks, and has set its copy aside as {}; \
                 fetch the file if you need them, because the next such copy replaces it",
                member.name(&world.name),
                copy.file
            );
            warnings.push(("CopySetAside", message));
        }
    }
    warnings
}
