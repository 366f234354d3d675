//! No bytes on the bus make the parser or the protocol panic, or spoil `nodes.conf`.

#![no_main]

use std::net::Ipv4Addr;

use libfuzzer_sys::fuzz_target;
use slotwise_cluster::wire::{Expander, HEADER_LENGTH, Message};
use slotwise_cluster::{Action, Address, Cluster, Config, Files, Host, Random, Time, nodes_conf};

/// The fuzzer chooses a frame's fields. A valid header of 2,256 bytes is beyond its luck.
type Draft = (u8, [u8; 14], Vec<u8>);

fuzz_target!(|input: (Vec<u8>, Vec<Draft>)| {
    let (raw, drafts) = input;
    let _ = (Expander::default().next_frame(&mut &raw[..]), Message::decode(&raw));

    let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(40));
    let saved = format!(
        "{a} 127.0.0.1:1@1 master - 0 0 1 connected 0-3\n\
         {b} 127.0.0.1:2@2 master - 0 0 2 connected 4-16383\n\
         {c} 127.0.0.1:3@3 slave {a} 0 0 1 connected\n"
    );
    let role = if raw.is_empty() { "master" } else { "slave" };
    let saved = saved.replacen(role, &format!("myself,{role}"), 1);
    let (config, mut now) = (Config::new(Address::new(Host::UNKNOWN, 1, 1)), Time(1 << 40));
    let view = nodes_conf::parse(&saved).unwrap();
    let mut cluster = Cluster::new(config, Some(view), Random::from_seed(0), now);
    cluster.loaded(Files::Whole, now);

    let ip = Ipv4Addr::LOCALHOST.into();
    let mut links: Vec<_> = (0..3).map(|_| cluster.accepted(ip, ip, now)).collect();
    for (link, fields, body) in drafts {
        now = now + u64::from(link / 16) * 200;
        if let Ok(message) = Message::decode(&frame(fields, &body)) {
            cluster.receive(links[usize::from(link) % links.len()], message, now);
        }
        let output = cluster.poll(now);
        if let Some(text) = output.save {
            nodes_conf::parse(&text).unwrap();
            cluster.routing();
        }
        for action in output.actions {
            match action {
                Action::Connect { link, .. } => {
                    cluster.connected(link, ip, now);
                    links.push(link);
                }
                Action::Send { message, .. } => drop(Message::decode(&message.encode()).unwrap()),
                Action::Close(_) => {}
            }
        }
    }
});

fn frame(fields: [u8; 14], body: &[u8]) -> Vec<u8> {
    let [
        kind,
        gossip,
        extensions,
        current,
        config,
        sender,
        primary,
        slots,
        port,
        flags,
        bits,
        mark,
        abilities,
        term,
    ] = fields;
    let id = |choice: u8| [b'a' + choice % 5; 40];
    let mut frame = vec![0; HEADER_LENGTH];
    frame[..4].copy_from_slice(b"RCmb");
    for (at, byte) in [(9, 1), (11, port), (13, kind % 12), (15, gossip % 4), (23, current)] {
        frame[at] = byte;
    }
    for (at, byte) in
        [(31, config), (80, slots), (2215, extensions % 4), (2251, flags), (2253, bits)]
    {
        frame[at] = byte;
    }
    frame[40..80].copy_from_slice(&id(sender));
    if primary >= 128 {
        frame[2128..2168].copy_from_slice(&id(primary));
    }
    if mark >= 128 {
        frame[2228..2236].copy_from_slice(b"slotwise");
        (frame[2244], frame[2245]) = (mark, abilities);
        // The term's epoch, and its count of restarts.
        (frame[2225], frame[2227]) = (term & 0xf0, term & 0x0f);
    }
    // Some bytes of the body stand for a whole id, a run of zeros, a slot bitmap or our module id.
    for &byte in body {
        match byte {
            0xf0..=0xf4 => frame.extend(id(byte)),
            0xf5 => frame.extend([0; 32]),
            0xf6 => frame.extend([slots; 2048]),
            0xf7 => frame.extend(b"slotwise"),
            _ => frame.push(byte),
        }
    }
    frame
}
