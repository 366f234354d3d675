//! Joining, leaving, and staying apart.

use std::collections::BTreeSet;

use slotwise_cluster::{Command, Epoch, Identity};
use slotwise_sim::Sim;
use slotwise_slot::Slot;

#[test]
fn sixty_nodes_know_each_other_in_a_few_round_trips_whoever_meets_whom() {
    let shapes: [fn(usize) -> (usize, usize); 4] =
        [|n| (n, 0), |n| (0, n), |n| (n, n - 1), |n| (n / 2, n)];
    for shape in shapes {
        let mut cluster = Sim::with_shards(60).apart();
        let nodes: Vec<_> = cluster.nodes().collect();
        for (from, to) in (1..60).map(shape) {
            cluster.meet(nodes[from], nodes[to]);
        }
        let took = cluster.run_until_quiet();
        assert!(took < 600, "{took}");
    }
}

#[test]
fn primaries_with_one_config_epoch_end_with_different_ones() {
    let mut cluster = Sim::new(1);
    let nodes: Vec<_> = (0..20).map(|_| cluster.add_node(Sim::default_config(), 0)).collect();
    for (index, &node) in nodes.iter().enumerate() {
        cluster.must(node, Command::AddSlots(Slot::all().skip(index).step_by(20).collect()));
        cluster.meet(node, nodes[0]);
    }
    let took = cluster.run_until("the epochs differ", |sim| {
        let epochs = nodes.iter().map(|&node| sim.view(node).myself().config_epoch);
        epochs.collect::<BTreeSet<_>>().len() == 20 && sim.is_quiet()
    });
    assert!(took < 1000, "{took}");
}

#[test]
fn a_meet_that_nobody_answers_is_dropped() {
    let mut cluster = Sim::with_shards(1).formed();
    let (node, ip) = (cluster.owner_of(Slot::FIRST), cluster.unused_address());
    cluster.must(node, Command::Meet { ip, port: 6379, bus_port: 16379 });
    assert_eq!(cluster.view(node).peers().len(), 1);
    cluster.run_for(16_000);
    assert!(cluster.view(node).peers().is_empty());
}

#[test]
fn one_forget_reaches_everyone_and_gossip_does_not_undo_it() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (primary, replica) = cluster.shard(0);
    let id = cluster.id(replica);
    cluster.must(primary, Command::Forget(id));
    for pause in [100, 200_000] {
        cluster.run_for(pause);
        let knowing: Vec<_> =
            cluster.nodes().filter(|&n| cluster.view(n).get(id).is_some()).collect();
        assert_eq!(knowing, [replica]);
    }
}

#[test]
fn a_hard_reset_makes_a_new_node_that_can_join_again() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (primary, node) = cluster.shard(0);
    let old_id = cluster.id(node);
    cluster.must(node, Command::Reset { hard: true });
    cluster.run_for(20_000);
    let view = cluster.view(node);
    assert!(view.peers().is_empty() && view.my_id() != old_id && view.current_epoch() == Epoch(0));
    assert!(!cluster.view(primary)[old_id].address.host.is_known());
    cluster.meet(node, primary);
    cluster.run_until_quiet();
}

#[test]
fn clusters_stay_apart_when_one_gets_an_address_of_the_other() {
    for identities in [false, true] {
        let builder = |name: &str| {
            let identity = Identity::of(name).filter(|_| identities);
            Sim::with_shards(3).replicas(1).configure(|config| config.identity = identity)
        };
        let mut world = builder("red").formed();
        let red: Vec<_> = world.nodes().collect();
        let blue = builder("blue").add_nodes(&mut world);
        builder("blue").join(&mut world, &blue);
        world.run_for(1000);
        let (red_write, blue_write) = (world.write(red[0]).unwrap(), world.write(blue[0]).unwrap());
        world.run_for(1000);

        world.power_off(red[0]);
        world.kill(blue[0]);
        world.set_address(blue[0], world.address(red[0]));
        world.restart(blue[0]);
        if identities {
            world.meet(red[1], blue[1]);
        }
        world.run_for(120_000);
        assert!(world.running().all(|node| world.view(node).members().len() == 6));
        assert!(world.takes_writes(red[3]));
        assert_eq!(
            (world.data(red[3]), world.data(blue[0])),
            (&[red_write][..], &[blue_write][..])
        );
    }
}
