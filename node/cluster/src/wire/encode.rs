//! Messages to bytes. Every number is big-endian.

use super::*;

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let heartbeat = self.body.heartbeat();
        let gossip = heartbeat.map_or(&[][..], |heartbeat| &heartbeat.gossip);
        let extensions = heartbeat.map(|heartbeat| extensions(&heartbeat.extensions));
        let extensions = extensions.unwrap_or_default();

        let mut out = Vec::with_capacity(HEADER_LENGTH + gossip.len() * GOSSIP_LENGTH + 256);
        header(&mut out, &self.header, self.body.kind(), gossip.len(), extensions.len());
        for entry in gossip {
            gossip_entry(&mut out, entry);
        }
        for (kind, payload) in extensions {
            let padded = payload.len().next_multiple_of(8);
            out.extend((8 + padded as u32).to_be_bytes());
            out.extend(kind.to_be_bytes());
            out.extend([0; 2]);
            out.extend(&payload);
            out.resize(out.len() + padded - payload.len(), 0);
        }
        match &self.body {
            Body::Fail(id) => out.extend(id.as_bytes()),
            Body::Publish(Publication { channel, message, .. }) => {
                out.extend((channel.len() as u32).to_be_bytes());
                out.extend((message.len() as u32).to_be_bytes());
                out.extend(channel);
                out.extend(message);
            }
            Body::Update(claim) => {
                if let Some(shard) = claim.shard {
                    let length = 16 + 2 * NodeId::LENGTH + SlotSet::BYTES;
                    module(&mut out, MAGIC, UPDATE_WITH_TERM, length);
                    out.extend(claim.term.0.to_be_bytes());
                    out.extend(shard.0.as_bytes());
                }
                out.extend(claim.epoch.0.to_be_bytes());
                out.extend(claim.owner.as_bytes());
                claim.slots.write_bitmap(&mut out);
            }
            Body::TakeOver => module(&mut out, MAGIC, TAKE_OVER, 0),
            Body::ForeignModule => module(&mut out, &[0; 8], 0, 0),
            _ => {}
        }
        let length = out.len() as u32;
        out[4..8].copy_from_slice(&length.to_be_bytes());
        out
    }
}

fn header(out: &mut Vec<u8>, header: &Header, kind: Kind, gossip: usize, extensions: usize) {
    out.extend(SIGNATURE);
    out.extend([0; 4]);
    for number in [VERSION, header.address.port, kind as u16, gossip as u16] {
        out.extend(number.to_be_bytes());
    }
    for number in [header.current_epoch.0, header.config_epoch.0, header.offset] {
        out.extend(number.to_be_bytes());
    }
    out.extend(header.sender.as_bytes());
    header.slots.write_bitmap(out);
    out.extend(header.primary.as_ref().map_or(&[0; NodeId::LENGTH], NodeId::as_bytes));
    out.extend(header.address.host.field());
    out.extend((extensions as u16).to_be_bytes());
    out.extend([0; RESERVED_FRONT]);
    match header.mark {
        Some(mark) => {
            out.extend(mark.term.unwrap_or_default().0.to_be_bytes());
            out.extend(MAGIC);
            out.extend(mark.identity.map_or(0, |identity| identity.0.get()).to_be_bytes());
            let Mark {
                has_copy,
                linked,
                loading,
                leaving,
                is_current,
                has_unplaced_keys,
                stuck,
                ..
            } = mark;
            out.push(bits([
                has_copy,
                linked,
                loading,
                leaving,
                is_current,
                has_unplaced_keys,
                stuck,
            ]));
            out.push(bits([mark.reads_compact, mark.term.is_some(), mark.doubts, mark.outvoted]));
        }
        None => out.extend([0; 30 - RESERVED_FRONT]),
    }
    for number in [header.address.secondary_port, header.address.bus_port, header.flags.0] {
        out.extend(number.to_be_bytes());
    }
    let flags = bits([header.paused, header.manual, header.understands_extensions]);
    out.extend([u8::from(header.cluster_down), flags, 0, 0]);
}

fn bits<const N: usize>(lowest_first: [bool; N]) -> u8 {
    lowest_first.iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit))
}

fn gossip_entry(out: &mut Vec<u8>, entry: &Gossip) {
    let Address { host, port, bus_port, secondary_port } = entry.address;
    out.extend(entry.id.as_bytes());
    out.extend(entry.ping_sent.to_be_bytes());
    out.extend(entry.pong_received.to_be_bytes());
    out.extend(host.field());
    for number in [port, bus_port, entry.flags.0, secondary_port, 0] {
        out.extend(number.to_be_bytes());
    }
}

fn extensions(extensions: &Extensions) -> Vec<(u16, Vec<u8>)> {
    let names = [(HOSTNAME, &extensions.hostname), (HUMAN_NAME, &extensions.human_name)];
    let names = names.into_iter().filter(|(_, name)| !name.is_empty());
    let names = names.map(|(kind, name)| (kind, [name.as_bytes(), &[0]].concat()));
    let bans = extensions.forgotten.iter();
    let bans =
        bans.map(|(id, left)| (FORGOTTEN, [&id.as_bytes()[..], &left.to_be_bytes()].concat()));
    let shard = extensions.shard.map(|shard| (SHARD, shard.0.as_bytes().to_vec()));
    names.chain(bans).chain(shard).collect()
}

/// A module message, up to its payload.
fn module(out: &mut Vec<u8>, id: &[u8; 8], subtype: u8, length: usize) {
    out.extend(id);
    out.extend((length as u32).to_be_bytes());
    out.push(subtype);
}
