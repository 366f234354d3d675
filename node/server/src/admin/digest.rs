//! Hashes of the data that are the same on two nodes if the data is, for DEBUG DIGEST.

use slotwise_commands::codec;
use slotwise_keyspace::value::stream::StreamId;
use slotwise_keyspace::value::{Hash, Set, Stream, Typed};
use slotwise_keyspace::{Entry, Keyspace};

use crate::system;

type Digest = [u8; 20];

fn hash(parts: &[&[u8]]) -> Digest {
    let mut hasher = sha1_smol::Sha1::new();
    for part in parts {
        hasher.update(&part.len().to_le_bytes());
        hasher.update(part);
    }
    hasher.digest().bytes()
}

/// The same whatever the order.
fn mix(digests: impl Iterator<Item = Digest>) -> Digest {
    digests.fold(Digest::default(), |mixed, next| {
        std::array::from_fn(|index| mixed[index] ^ next[index])
    })
}

pub fn digest(entry: &Entry) -> Digest {
    let content = if let Some(set) = Set::of(entry) {
        mix(set.iter().map(|member| hash(&[member])))
    } else if let Some(fields) = Hash::of(entry) {
        mix(fields.iter().map(|(field, value)| hash(&[field, value])))
    } else if let Some(stream) = Stream::of(entry) {
        // The times of consumers are each node's own.
        let records = stream.range(StreamId::MIN, StreamId::MAX);
        mix(records.map(|record| {
            hash(&[record.id.to_string().as_bytes(), &hash(&record.fields().collect::<Vec<_>>())])
        }))
    } else {
        hash(&[&codec::dump(entry, false).unwrap_or_default()])
    };
    hash(&[entry.kind().name().as_bytes(), &content, &[entry.is_volatile().into()]])
}

pub fn digest_all(keyspace: &Keyspace) -> String {
    let databases = keyspace.databases().iter().enumerate();
    system::hex(&mix(databases.flat_map(|(number, database)| {
        database
            .iter()
            .map(move |entry| hash(&[&number.to_le_bytes(), entry.key(), &digest(entry)]))
    })))
}
