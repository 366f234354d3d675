//! A snapshot becomes a new keyspace on another thread, and is swapped in when whole.

use std::io::{self, BufRead};

use rustc_hash::FxHashMap;
use slotwise_commands::{Store, Usage, codec};
use slotwise_keyspace::{Keyspace, Layout};
use slotwise_rdb::{Reader, Record, Value};
use slotwise_settings::Settings;
use slotwise_slot::SlotSet;

use super::snapshot::{HIDDEN_SLOTS, OPEN_SLOTS, UNUSED_AOF};
use crate::clients::Clients;
use crate::history::origin::Origin;
use crate::observers::{self, Observers};
use crate::scripting::Scripting;

/// All that a snapshot holds.
pub struct Dataset {
    keyspace: Keyspace,
    libraries: Vec<Vec<u8>>,
    pub origin: Option<Origin>,
    /// The primary's open slots, if this is a full sync.
    pub open_slots: String,
    /// The length of the snapshot.
    pub bytes: u64,
}

/// What another thread needs to know to read a snapshot.
#[derive(Clone, Copy)]
pub struct Loader {
    layout: Layout,
    usage: Usage,
    verifies: bool,
}

impl Loader {
    pub fn of(store: &Store, settings: &Settings) -> Loader {
        Loader {
            layout: store.keyspace.layout(),
            usage: store.usage(),
            verifies: settings.rdbchecksum,
        }
    }

    pub fn read(self, input: impl BufRead) -> io::Result<Dataset> {
        let mut reader = Reader::new(input).map_err(io::Error::other)?;
        if !self.verifies {
            reader.ignore_checksum();
        }
        let (mut keyspace, mut libraries, mut database) =
            (Keyspace::new(self.layout), Vec::new(), 0);
        let mut fields = FxHashMap::<Vec<u8>, Vec<u8>>::default();
        while let Some(record) = reader.next_record().map_err(io::Error::other)? {
            match record {
                Record::Aux { name, value } => drop(fields.insert(name.into(), value.into())),
                Record::Function(code) => libraries.push(code.to_vec()),
                Record::SelectDb(number) => database = number as usize,
                Record::Key { .. } if database >= keyspace.databases().len() => {
                    let remedy = if self.layout == Layout::Cluster {
                        "a cluster has only database 0"
                    } else {
                        "raise the setting databases"
                    };
                    return Err(io::Error::other(format!(
                        "it has keys in database {database}; {remedy}"
                    )));
                }
                Record::Key { key, info, mut value } => {
                    if let Value::Stream(stream) = &mut value {
                        codec::restore_active_times(
                            stream,
                            &fields.remove(codec::ACTIVE_TIMES.as_bytes()).unwrap_or_default(),
                        );
                    }
                    let mut entry = codec::read(key, &value, info.deadline);
                    entry.set_usage(self.usage.restored(info.idle_seconds, info.frequency));
                    if keyspace[database].insert(self.layout.key(key), entry).is_some() {
                        return Err(io::Error::other(format!(
                            "it has the key '{}' twice",
                            key.escape_ascii()
                        )));
                    }
                }
            }
        }
        let field = |name: &str| str::from_utf8(fields.get(name.as_bytes())?).ok();
        if self.layout == Layout::Cluster
            && let Some(slots) = field(HIDDEN_SLOTS).and_then(SlotSet::parse)
        {
            keyspace[0].set_hidden(&slots, true);
        }
        let origin = Origin::from_fields(field);
        let open_slots = field(OPEN_SLOTS).unwrap_or_default().into();
        Ok(Dataset { keyspace, libraries, origin, open_slots, bytes: reader.offset() })
    }

    pub fn nothing(self) -> Dataset {
        Dataset {
            keyspace: Keyspace::new(self.layout),
            libraries: Vec::new(),
            origin: None,
            open_slots: String::new(),
            bytes: 0,
        }
    }
}

/// Reads only where a snapshot stands, if it was saved while this AOF was off.
pub fn origin_beside(input: impl BufRead, aof: &str) -> io::Result<Option<Origin>> {
    let (mut reader, mut fields) =
        (Reader::new(input).map_err(io::Error::other)?, FxHashMap::<Vec<u8>, Vec<u8>>::default());
    while let Some(Record::Aux { name, value }) = reader.next_record().map_err(io::Error::other)? {
        fields.insert(name.into(), value.into());
    }
    let field = |name: &str| str::from_utf8(fields.get(name.as_bytes())?).ok();
    Ok(field(UNUSED_AOF).filter(|&unused| unused == aof).and_then(|_| Origin::from_fields(field)))
}

/// Replaces the node's data, unless a function library is refused.
pub fn install(
    scripting: &mut Scripting,
    observers: &mut Observers,
    clients: &mut Clients,
    store: &mut Store,
    settings: &Settings,
    dataset: Dataset,
) -> Result<(), String> {
    if let Err(error) = scripting.replace_libraries(&dataset.libraries, settings) {
        slotwise_keyspace::reclaim::later(dataset.keyspace);
        return Err(format!("a function library cannot be loaded: {error}"));
    }
    observers.watches.disturb_where(|_, _| true);
    store.keyspace.replace(dataset.keyspace);
    observers::databases_changed(
        &mut observers.tracking,
        &mut observers.blocked,
        clients,
        settings,
    );
    Ok(())
}
