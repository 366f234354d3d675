//! Any text is refused, or gives a view that a node can start from and save.

#![no_main]

use libfuzzer_sys::fuzz_target;
use slotwise_cluster::{Address, Cluster, Config, Files, Host, Random, Time, nodes_conf};

fuzz_target!(|text: &str| {
    // One byte stands for a whole id or a whole line, which chance would take long to spell.
    let mut text = text.replace('!', "A 127.0.0.1:1@2 myself,master - 0 0 1 connected ");
    for letter in ["A", "B", "C"] {
        text = text.replace(letter, &letter.to_lowercase().repeat(40));
    }
    let Ok(view) = nodes_conf::parse(&text) else { return };
    let saved = nodes_conf::write(&view);
    assert_eq!(nodes_conf::write(&nodes_conf::parse(&saved).unwrap()), saved);

    let config = Config::new(Address::new(Host::UNKNOWN, 1, 2));
    let mut cluster = Cluster::new(config, Some(view), Random::from_seed(0), Time(1));
    cluster.loaded(Files::Empty, Time(1));
    nodes_conf::parse(&cluster.poll(Time(1)).save.unwrap()).unwrap();
    cluster.routing();
});
