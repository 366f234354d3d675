//! The layout against fixed offsets, and the parser against anything.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use slotwise_slot::Slot;

use super::*;
use crate::{Host, Random};

fn id() -> impl Strategy<Value = NodeId> {
    any::<u64>().prop_map(|seed| NodeId::random(&mut Random::from_seed(seed)))
}

fn slots() -> impl Strategy<Value = Arc<SlotSet>> {
    vec(0..16384, 0..9)
        .prop_map(|slots| Arc::new(slots.into_iter().filter_map(Slot::new).collect()))
}

prop_compose! {
    fn address()(ip in option::of(any::<std::net::IpAddr>()), ports: [u16; 3]) -> Address {
        let [port, bus_port, secondary_port] = ports;
        Address { host: ip.map_or(Host::UNKNOWN, Host::from), port, bus_port, secondary_port }
    }
}

prop_compose! {
    fn mark()(bits: [bool; 10], term: Option<u64>, name in "[a-z]{0,2}") -> Mark {
        let [has_copy, linked, loading, leaving, reads_compact, newer @ ..] = bits;
        let [is_current, has_unplaced_keys, stuck, doubts, outvoted] = newer;
        Mark {
            has_copy, linked, loading, leaving, reads_compact,
            is_current, has_unplaced_keys, stuck, doubts, outvoted,
            identity: Identity::of(&name),
            term: term.map(Term),
        }
    }
}

prop_compose! {
    fn header()(
        sender in id(), address in address(), primary in option::of(id()), slots in slots(),
        flags: u16, numbers: [u64; 3], bits: [bool; 3], mark in option::of(mark()),
    ) -> Header {
        let [cluster_down, paused, manual] = bits;
        Header {
            sender, address, primary, slots, cluster_down, paused, manual, mark,
            flags: NodeFlags(flags),
            current_epoch: Epoch(numbers[0]),
            config_epoch: Epoch(numbers[1]),
            offset: numbers[2],
            understands_extensions: true,
        }
    }
}

prop_compose! {
    fn gossip()(id in id(), address in address(), flags: u16, times: [u32; 2]) -> Gossip {
        let [ping_sent, pong_received] = times;
        Gossip { id, ping_sent, pong_received, address, flags: NodeFlags(flags) }
    }
}

prop_compose! {
    fn heartbeat()(
        gossip in vec(gossip(), 0..4), hostname in "[a-z.]{0,17}", human_name in "[a-z]{0,9}",
        forgotten in vec((id(), any::<u64>()), 0..3), shard in option::of(id()),
    ) -> Heartbeat {
        let shard = shard.map(ShardId);
        Heartbeat { gossip, extensions: Extensions { hostname, human_name, forgotten, shard } }
    }
}

fn message() -> impl Strategy<Value = Message> {
    let body = prop_oneof![
        heartbeat().prop_map(Body::Ping),
        heartbeat().prop_map(Body::Pong),
        heartbeat().prop_map(Body::Meet),
        id().prop_map(Body::Fail),
        any::<(Vec<u8>, Vec<u8>, bool)>().prop_map(|(channel, message, sharded)| {
            Body::Publish(Publication { channel, message, sharded })
        }),
        (id(), any::<(u64, u64)>(), option::of(id()), slots()).prop_map(
            |(owner, (epoch, term), shard, slots)| {
                let (term, shard) = (shard.map_or(Term::NONE, |_| Term(term)), shard.map(ShardId));
                Body::Update(Claim { owner, epoch: Epoch(epoch), term, shard, slots })
            }
        ),
        prop::sample::select(vec![Body::VoteRequest, Body::Vote, Body::PauseRequest]),
        prop::sample::select(vec![Body::TakeOver, Body::ForeignModule]),
    ];
    (header(), body).prop_map(|(header, body)| Message { header, body })
}

proptest! {
    #[test]
    fn a_message_survives_the_wire(message in message()) {
        let bytes = message.encode();
        prop_assert_eq!(frame_length(&bytes), Ok(Some(bytes.len())));
        prop_assert_eq!(Message::decode(&bytes), Ok(message));
    }

    #[test]
    fn fields_lie_where_redis_puts_them(header in header()) {
        let bytes = Message { header: header.clone(), body: Body::Vote }.encode();
        prop_assert_eq!(bytes.len(), HEADER_LENGTH);
        prop_assert_eq!(&bytes[12..14], [0, 6]);
        prop_assert_eq!(&bytes[32..40], header.offset.to_be_bytes());
        prop_assert_eq!(&bytes[40..80], header.sender.as_bytes());
        prop_assert_eq!(&bytes[2168..2214], header.address.host.field());
        // Earlier releases look for the mark here.
        prop_assert_eq!(&bytes[2228..2236] == MAGIC, header.mark.is_some());
        prop_assert_eq!(&bytes[2248..2250], header.address.bus_port.to_be_bytes());
        prop_assert_eq!(bytes[2253] & 1 == 1, header.paused);
    }

    #[test]
    fn a_message_of_the_wrong_length_is_refused(message in message(), cut: prop::sample::Index) {
        let mut bytes = message.encode();
        prop_assert_eq!(Message::decode(&bytes[..cut.index(bytes.len())]), Err(BadMessage::Length));
        bytes.push(0);
        prop_assert_eq!(Message::decode(&bytes), Err(BadMessage::Length));
    }

    #[test]
    fn damage_gives_an_error_or_a_sound_message(
        message in message(), damage in vec((0..400usize, any::<u8>(), any::<bool>()), 1..6),
    ) {
        let mut bytes = message.encode();
        for (distance, byte, from_end) in damage {
            let at = if from_end { bytes.len() - 1 - distance } else { distance % 80 };
            bytes[at] = byte;
        }
        if let Ok(read) = Message::decode(&bytes) {
            prop_assert_eq!(Message::decode(&read.encode()), Ok(read));
        }
    }

    #[test]
    fn compact_frames_expand_to_the_same_bytes_however_they_arrive(
        messages in vec(message(), 1..6), order in vec(any::<prop::sample::Index>(), 1..20),
        piece in 1..3000usize,
    ) {
        let frames: Vec<_> = order.iter().map(|index| index.get(&messages).encode()).collect();
        let mut compactor = Compactor::default();
        let sent = frames.chunks(3).flat_map(|batch| compactor.compact(&batch.concat()).to_vec());
        prop_assert_eq!(expand_in_pieces(&sent.collect::<Vec<_>>(), piece), Ok(frames));
    }

    #[test]
    fn a_damaged_compact_frame_gives_an_error_or_a_whole_frame(
        header in header(), heartbeat in heartbeat(), damage: (prop::sample::Index, u8),
    ) {
        let frame = Message { header, body: Body::Ping(heartbeat) }.encode();
        let mut sent = Compactor::default().compact(&frame).to_vec();
        *damage.0.get_mut(&mut sent) = damage.1;
        for frame in expand_in_pieces(&sent, 99).unwrap_or_default() {
            prop_assert_eq!(frame_length(&frame), Ok(Some(frame.len())));
        }
    }

    #[test]
    fn gossip_is_short_once_heard_and_whole_when_there_is_too_much_to_remember(
        header in header(), members in vec(gossip(), 400),
    ) {
        let ping = |gossip: &[Gossip]| {
            let heartbeat = Heartbeat { gossip: gossip.into(), ..Heartbeat::default() };
            Message { header: header.clone(), body: Body::Ping(heartbeat) }.encode()
        };
        let rounds = [members[..60].chunks(6), members[..60].chunks(6), members.chunks(16)];
        let lists = rounds.into_iter().flatten().chain([&members[..200], &members, &members[..6]]);
        let (frames, mut compactor) = (Vec::from_iter(lists.map(ping)), Compactor::default());
        let sent: Vec<_> = frames.iter().map(|frame| compactor.compact(frame)).collect();
        prop_assert!(sent[10..20].iter().all(|frame| frame.len() < 20));
        prop_assert_eq!(&expand_in_pieces(&sent.concat(), 5000).unwrap(), &frames);
    }
}

fn expand_in_pieces(bytes: &[u8], piece: usize) -> Result<Vec<Vec<u8>>, BadFrame> {
    let (mut expander, mut buffer, mut frames) = (Expander::default(), Vec::new(), Vec::new());
    for piece in bytes.chunks(piece) {
        buffer.extend(piece);
        let mut rest = &buffer[..];
        while let Some(frame) = expander.next_frame(&mut rest)? {
            frames.push(frame.into_owned());
        }
        buffer = rest.to_vec();
    }
    Ok(frames)
}

#[test]
fn other_protocols_are_told_from_their_first_bytes() {
    assert_eq!(frame_length(b"RC"), Ok(None));
    assert_eq!(frame_length(b"*1"), Err(BadFrame::Signature));
    assert_eq!(frame_length(b"RCmb\0\0\0\x10\0\x01\0\0\0\0"), Err(BadFrame::Length(16)));
    assert_eq!(frame_length(b"RCmb\x10\0\0\0\0\x01\0\0\0\0"), Err(BadFrame::Length(1 << 28)));
}
