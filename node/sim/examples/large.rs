//! Forms a large simulated cluster, cuts the power to two fifths of its primaries, and times the
//! recovery: `cargo run --release -p slotwise-sim --example large [NODES]`.

use slotwise_sim::Sim;

fn main() {
    let nodes: usize = std::env::args().nth(1).map_or(1000, |n| n.parse().expect("a node count"));
    let builder = Sim::with_shards(nodes / 2).replicas(1);
    let mut cluster = builder.apart();
    let (members, start) = (cluster.nodes().collect::<Vec<_>>(), cluster.now());
    builder.join(&mut cluster, &members);
    let (joining, converging) = (cluster.now() - start, cluster.run_until_quiet());
    println!("{nodes} nodes joined one by one in {joining} ms, and agreed {converging} ms later");

    let (lost, before) = (nodes / 5, cluster.tally().messages);
    members[..lost].iter().for_each(|&primary| cluster.power_off(primary));
    let first = cluster.run_until("a shard recovers", |sim| sim.tally().elections > 0);
    let all = first + cluster.run_until_quiet();
    let (elections, messages) = (cluster.tally().elections, cluster.tally().messages - before);
    println!(
        "{lost} primaries lost power, with a node timeout of 15000 ms: the first shard was back \
         after {first} ms and all after {all} ms, with {elections} elections and {messages} messages"
    );
}
