//! Bytes to messages. Nothing here trusts a length or a name.

use std::num::NonZeroU64;

use super::*;
use crate::Host;
use crate::member::is_plain;

/// Room for a channel and a message of the largest size that a client may send.
const LONGEST_PUBLICATION: usize = HEADER_LENGTH + 8 + (1 << 30);
/// Room for the most gossip that the count can express, and for a module's payload.
const LONGEST_OTHER: usize = 64 << 20;
const LONGEST_NAME: usize = 256;

/// The stream is not the cluster bus, or has lost its place. The link must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadFrame {
    #[error("it does not start with the signature of the cluster bus")]
    Signature,
    #[error("it gives an impossible length of {0} bytes")]
    Length(usize),
    #[error("its compact heartbeat does not fit those before it")]
    Patch,
}

/// One message cannot be used. The next may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMessage {
    #[error("its version is {0}")]
    Version(u16),
    #[error("its type {0} is unknown")]
    Kind(u16),
    #[error("its length does not fit its content")]
    Length,
    #[error("it holds an invalid node id")]
    Id,
}

/// The length of the message that `bytes` starts with, once enough has arrived to tell.
pub fn frame_length(bytes: &[u8]) -> Result<Option<usize>, BadFrame> {
    if bytes.iter().zip(SIGNATURE).any(|(byte, expected)| byte != expected) {
        return Err(BadFrame::Signature);
    }
    let Some(&[_, _, _, _, a, b, c, d, _, _, _, _, high, low]) = bytes.first_chunk() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes([a, b, c, d]) as usize;
    let longest = match Kind::ALL.get(usize::from(u16::from_be_bytes([high, low]))) {
        Some(Kind::Publish | Kind::PublishShard) => LONGEST_PUBLICATION,
        _ => LONGEST_OTHER,
    };
    if (HEADER_LENGTH..=longest).contains(&length) {
        Ok(Some(length))
    } else {
        Err(BadFrame::Length(length))
    }
}

impl Message {
    /// Reads exactly one frame.
    pub fn decode(frame: &[u8]) -> Result<Message, BadMessage> {
        let mut reader = Reader(frame);
        let (header, shape) = reader.header()?;
        let body = match shape.kind {
            Kind::Ping => Body::Ping(reader.heartbeat(&shape)?),
            Kind::Pong => Body::Pong(reader.heartbeat(&shape)?),
            Kind::Meet => Body::Meet(reader.heartbeat(&shape)?),
            Kind::Fail => Body::Fail(reader.id()?),
            Kind::Publish => Body::Publish(reader.publication(false)?),
            Kind::PublishShard => Body::Publish(reader.publication(true)?),
            Kind::VoteRequest => Body::VoteRequest,
            Kind::Vote => Body::Vote,
            Kind::Update => reader.update(Term::NONE, None)?,
            Kind::PauseRequest => Body::PauseRequest,
            Kind::Module => reader.module()?,
        };
        if reader.0.is_empty() { Ok(Message { header, body }) } else { Err(BadMessage::Length) }
    }
}

/// What the header says about the body.
struct Shape {
    kind: Kind,
    gossip: u16,
    extensions: u16,
}

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    fn header(&mut self) -> Result<(Header, Shape), BadMessage> {
        self.take(8)?;
        let version = self.u16()?;
        if version != VERSION {
            return Err(BadMessage::Version(version));
        }
        let (port, kind, gossip) = (self.u16()?, self.u16()?, self.u16()?);
        let kind = *Kind::ALL.get(usize::from(kind)).ok_or(BadMessage::Kind(kind))?;
        let (current_epoch, config_epoch) = (Epoch(self.u64()?), Epoch(self.u64()?));
        let (offset, sender, slots) = (self.u64()?, self.id()?, self.slots()?);
        let primary = match self.take(NodeId::LENGTH)? {
            [0, ..] => None,
            id => Some(NodeId::parse(id).ok_or(BadMessage::Id)?),
        };
        let (host, extensions, mark) = (self.host()?, self.u16()?, self.mark()?);
        let (secondary_port, bus_port, flags) = (self.u16()?, self.u16()?, NodeFlags(self.u16()?));
        let &[state, bits, _, _] = self.array()?;
        let header = Header {
            sender,
            address: Address { host, port, bus_port, secondary_port },
            flags,
            primary,
            current_epoch,
            config_epoch,
            slots,
            offset,
            cluster_down: state != 0,
            paused: bits & 1 != 0,
            manual: bits & 2 != 0,
            understands_extensions: bits & 4 != 0,
            mark,
        };
        let extensions = if header.understands_extensions { extensions } else { 0 };
        Ok((header, Shape { kind, gossip, extensions }))
    }

    fn mark(&mut self) -> Result<Option<Mark>, BadMessage> {
        self.take(RESERVED_FRONT)?;
        let term = Term(self.u64()?);
        let (magic, identity, &[bits, abilities]) = (self.array()?, self.u64()?, self.array()?);
        Ok((magic == MAGIC).then(|| Mark {
            identity: NonZeroU64::new(identity).map(Identity),
            has_copy: bits & 1 != 0,
            linked: bits & 2 != 0,
            loading: bits & 4 != 0,
            leaving: bits & 8 != 0,
            is_current: bits & 16 != 0,
            has_unplaced_keys: bits & 32 != 0,
            stuck: bits & 64 != 0,
            reads_compact: abilities & 1 != 0,
            term: (abilities & 2 != 0).then_some(term),
            doubts: abilities & 4 != 0,
            outvoted: abilities & 8 != 0,
        }))
    }

    fn heartbeat(&mut self, shape: &Shape) -> Result<Heartbeat, BadMessage> {
        let gossip = (0..shape.gossip).map(|_| self.gossip()).collect::<Result<_, _>>()?;
        let mut extensions = Extensions::default();
        for _ in 0..shape.extensions {
            let (length, kind, _) = (self.u32()? as usize, self.u16()?, self.u16()?);
            if length < 8 || !length.is_multiple_of(8) {
                return Err(BadMessage::Length);
            }
            let mut payload = Reader(self.take(length - 8)?);
            match kind {
                HOSTNAME => extensions.hostname = name(payload.0),
                HUMAN_NAME => extensions.human_name = name(payload.0),
                FORGOTTEN => extensions.forgotten.push((payload.id()?, payload.u64()?)),
                SHARD => extensions.shard = Some(ShardId(payload.id()?)),
                // Redis and Valkey give the next numbers different meanings, one of them a secret.
                _ => {}
            }
        }
        Ok(Heartbeat { gossip, extensions })
    }

    fn gossip(&mut self) -> Result<Gossip, BadMessage> {
        let (id, ping_sent, pong_received) = (self.id()?, self.u32()?, self.u32()?);
        let (host, port, bus_port) = (self.host()?, self.u16()?, self.u16()?);
        let (flags, secondary_port, _) = (NodeFlags(self.u16()?), self.u16()?, self.u16()?);
        let address = Address { host, port, bus_port, secondary_port };
        Ok(Gossip { id, ping_sent, pong_received, address, flags })
    }

    fn publication(&mut self, sharded: bool) -> Result<Publication, BadMessage> {
        let (channel, message) = (self.u32()? as usize, self.u32()? as usize);
        let (channel, message) = (self.take(channel)?.to_vec(), self.take(message)?.to_vec());
        Ok(Publication { channel, message, sharded })
    }

    fn module(&mut self) -> Result<Body, BadMessage> {
        let (id, length, &[subtype]) = (self.array()?, self.u32()?, self.array()?);
        let mut payload = Reader(self.take(length as usize)?);
        match (id, subtype) {
            (MAGIC, TAKE_OVER) => Ok(Body::TakeOver),
            (MAGIC, UPDATE_WITH_TERM) => {
                let (term, shard) = (Term(payload.u64()?), ShardId(payload.id()?));
                payload.update(term, Some(shard))
            }
            _ => Ok(Body::ForeignModule),
        }
    }

    fn update(&mut self, term: Term, shard: Option<ShardId>) -> Result<Body, BadMessage> {
        Ok(Body::Update(Claim {
            term,
            shard,
            epoch: Epoch(self.u64()?),
            owner: self.id()?,
            slots: self.slots()?,
        }))
    }

    fn id(&mut self) -> Result<NodeId, BadMessage> {
        NodeId::parse(self.take(NodeId::LENGTH)?).ok_or(BadMessage::Id)
    }

    fn host(&mut self) -> Result<Host, BadMessage> {
        Ok(Host::parse(until_zero(self.take(Host::FIELD)?)).unwrap_or(Host::UNKNOWN))
    }

    fn slots(&mut self) -> Result<Arc<SlotSet>, BadMessage> {
        Ok(Arc::new(SlotSet::from_bitmap(self.array()?)))
    }

    pub fn u16(&mut self) -> Result<u16, BadMessage> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32, BadMessage> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64, BadMessage> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    pub fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], BadMessage> {
        self.take(N)?.first_chunk().ok_or(BadMessage::Length)
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8], BadMessage> {
        self.0.split_off(..length).ok_or(BadMessage::Length)
    }
}

fn until_zero(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// A name that would corrupt `nodes.conf` counts as none.
fn name(field: &[u8]) -> String {
    let name = until_zero(field);
    let usable = name.len() <= LONGEST_NAME && is_plain(name);
    if usable { String::from_utf8_lossy(name).into_owned() } else { String::new() }
}
