//! What the nemesis does in a round, and which writes must survive it.
//!
//! An episode begins with the cluster at rest and patient. It disturbs one shard, and leaves a copy
//! of every write that it promises. A moment that it aims at may be missed, which is no failure.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotwise_e2e::{Flow, Plane, Signal, Value, happens_within, wait_until};

use crate::check::Promise;
use crate::ledger::TAGS;
use crate::moves;
use crate::stage::{Files, NODE_TIMEOUT, SHARDS, Stage};

/// The shard that an episode is about.
#[derive(Clone, Copy)]
pub struct Cast {
    pub shard: usize,
    pub primary: usize,
    pub replica: usize,
}

pub type Episode = fn(&mut Stage, Cast, &mut Rng) -> Promise;

pub const EPISODES: &[(&str, Episode)] = &[
    ("handover", handover),
    ("handover_in_a_full_sync", handover_in_a_full_sync),
    ("handover_after_a_crash", handover_after_a_crash),
    ("replica_restarts", replica_restarts),
    ("bad_links", bad_links),
    ("refused_bus", refused_bus),
    ("atomic_move", moves::atomic),
    ("key_by_key_move", moves::key_by_key),
    ("crash_in_a_move", moves::crash),
    ("crash", crash),
    ("crash_in_a_full_sync", crash_in_a_full_sync),
    ("crash_in_a_load", crash_in_a_load),
    ("crash_of_a_shard", crash_of_a_shard),
    ("crash_that_leaves_only_replicas", crash_that_leaves_only_replicas),
    ("crash_of_a_successor", crash_of_a_successor),
    ("freeze", freeze),
    ("partition", partition),
];

const AIM: Duration = Duration::from_secs(8);

pub fn play(episode: Episode, stage: &mut Stage, rng: &mut Rng) -> Promise {
    let shard = rng.usize(..SHARDS);
    let roles = stage.roles(shard);
    let cast = Cast { shard, primary: roles[0], replica: roles[rng.usize(1..roles.len())] };
    println!("  shard {shard} has the primary {} and the replicas {:?}", roles[0], &roles[1..]);
    dwell(rng, 200..500);
    for member in roles.into_iter().filter(|_| rng.u8(..4) == 0) {
        println!("  BGREWRITEAOF {member}");
        stage.ask(member, &["BGREWRITEAOF"]);
    }
    let promise = episode(stage, cast, rng);
    stage.heal();
    dwell(rng, 200..600);
    promise
}

/// Lets the clients write. Nothing relies on how far they get.
pub fn dwell(rng: &mut Rng, millis: std::ops::Range<u64>) {
    sleep(Duration::from_millis(rng.u64(millis)));
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// The replica may decline, or the attempt may time out.
pub fn fail_over(stage: &Stage, replica: usize) {
    println!("  CLUSTER FAILOVER {replica}");
    if stage.ask(replica, &["CLUSTER", "FAILOVER"]).as_str().is_some() {
        happens_within(AIM, || stage.cluster[replica].is_primary());
    }
}

fn aim_at_a_full_sync(stage: &Stage, replica: usize) {
    let server = &stage.cluster[replica];
    let mut hit = false;
    happens_within(AIM, || {
        hit = server.info("master_sync_in_progress") == "1";
        hit || server.info("master_link_status") == "up"
    });
    println!("  {replica} is {}in a full sync", if hit { "" } else { "not " });
}

fn handover(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    if rng.bool() {
        stage.network.set(cast.primary, Plane::Data, Flow::Slow);
        dwell(rng, 0..300);
    }
    if rng.bool() {
        fail_over(stage, cast.replica);
    } else {
        stage.terminate(cast.primary);
    }
    dwell(rng, 0..500);
    Promise::Everything
}

fn handover_in_a_full_sync(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.kill(cast.replica);
    stage.network.set(cast.primary, Plane::Data, Flow::Slow);
    stage.start(cast.replica, pick(rng, &[Files::Older, Files::Lost]));
    aim_at_a_full_sync(stage, cast.replica);
    handover(stage, cast, rng)
}

/// The primary comes back from its AOF and stays, so its replicas hold an earlier history.
fn handover_after_a_crash(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    let bar = |stage: &Stage, value| {
        for replica in stage.members(cast.shard).filter(|&member| member != cast.primary) {
            stage.ask(replica, &["CONFIG", "SET", "cluster-replica-no-failover", value]);
        }
    };
    bar(stage, "yes");
    stage.be_watchful();
    stage.kill(cast.primary);
    stage.network.set(cast.primary, Plane::Data, Flow::Cut);
    stage.start(cast.primary, Files::Kept);
    let is_calm = happens_within(2 * AIM, || stage.is_calm()) && stage.try_patience();
    bar(stage, "no");
    if !is_calm {
        return Promise::Confirmed;
    }
    let recovered = Instant::now();
    stage.network.set(cast.primary, Plane::Data, Flow::Slow);
    aim_at_a_full_sync(stage, cast.replica);
    handover(stage, cast, rng);
    Promise::ConfirmedAndSince(recovered)
}

fn any_files(rng: &mut Rng) -> Files {
    pick(rng, &[Files::Kept, Files::Older, Files::Lost])
}

fn replica_restarts(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    pick(rng, &[Stage::kill, Stage::terminate])(stage, cast.replica);
    dwell(rng, 0..1000);
    stage.start(cast.replica, any_files(rng));
    Promise::Everything
}

/// None of this lasts for the node timeout, so none of it may cost a write.
fn bad_links(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    for _ in 0..rng.u8(2..8) {
        let plane = pick(rng, &[Plane::Bus, Plane::Data]);
        let flow = pick(rng, &[None, Some(Flow::Free), Some(Flow::Slow), Some(Flow::Cut)]);
        println!(
            "  {plane:?} of {}: {}",
            cast.primary,
            flow.map_or("Reset".into(), |flow| format!("{flow:?}"))
        );
        match flow {
            Some(flow) => stage.network.set(cast.primary, plane, flow),
            None => stage.network.reset(cast.primary, plane),
        }
        dwell(rng, 0..400);
    }
    Promise::Everything
}

/// On the bus the primary looks crashed, while its clients and replicas still reach it.
fn refused_bus(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.network.set(cast.primary, Plane::Data, pick(rng, &[Flow::Free, Flow::Slow]));
    stage.network.refuse(cast.primary, Plane::Bus);
    stage.network.set(cast.primary, Plane::Bus, Flow::Cut);
    stage.network.reset(cast.primary, Plane::Bus);
    dwell(rng, 500..3000);
    Promise::Everything
}

fn crash(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.be_watchful();
    stage.network.set(cast.primary, Plane::Data, pick(rng, &[Flow::Free, Flow::Slow, Flow::Cut]));
    dwell(rng, 0..300);
    stage.kill(cast.primary);
    stage.network.reset(cast.primary, Plane::Data);
    let longest = pick(rng, &[1, 2 * NODE_TIMEOUT]);
    dwell(rng, 0..longest);
    stage.start(cast.primary, any_files(rng));
    Promise::Confirmed
}

fn crash_in_a_full_sync(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.kill(cast.replica);
    stage.network.set(cast.primary, Plane::Data, Flow::Slow);
    stage.start(cast.replica, Files::Lost);
    aim_at_a_full_sync(stage, cast.replica);
    stage.be_watchful();
    dwell(rng, 0..2500);
    stage.kill(pick(rng, &[cast.primary, cast.replica]));
    dwell(rng, 0..NODE_TIMEOUT);
    Promise::Confirmed
}

fn crash_in_a_load(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.be_watchful();
    let member = pick(rng, &[cast.primary, cast.replica]);
    stage.kill(member);
    for _ in 0..rng.u8(1..4) {
        stage.spawn(member, Files::Kept);
        // A member listens before it loads.
        happens_within(AIM, || {
            std::net::TcpStream::connect(stage.cluster[member].address()).is_ok()
        });
        dwell(rng, 0..30);
        stage.kill(member);
    }
    Promise::Confirmed
}

fn restart_shard(stage: &mut Stage, cast: Cast, rng: &mut Rng, primary_files: Files) {
    stage.be_watchful();
    let mut members: Vec<_> = stage.members(cast.shard).collect();
    members.iter().for_each(|&member| stage.cluster[member].signal(Signal::Stop));
    members.iter().for_each(|&member| stage.kill(member));
    rng.shuffle(&mut members);
    for member in members {
        stage.spawn(member, if member == cast.primary { primary_files } else { Files::Kept });
        let longest = pick(rng, &[1, 2 * NODE_TIMEOUT]);
        dwell(rng, 0..longest);
    }
}

fn crash_of_a_shard(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    restart_shard(stage, cast, rng, Files::Kept);
    Promise::Confirmed
}

fn crash_that_leaves_only_replicas(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    // WAIT speaks only for a replica's memory. What came before this mark is in its AOF too.
    let (marked, mut client) = (Instant::now(), stage.cluster[cast.primary].client());
    let mark = format!("{}mark", TAGS[cast.shard]);
    wait_until("the primary takes a write", || {
        client.call(&["SET", &mark, "1"]).as_str().is_some()
    });
    let synced = client.call(&["WAITAOF", "0", &stage.replicas.to_string(), "0"]);
    assert_eq!(
        synced.as_items().map(|counts| &counts[1]),
        Some(&Value::Int(stage.replicas as i64))
    );
    restart_shard(stage, cast, rng, Files::Lost);
    Promise::ConfirmedBefore(marked)
}

/// The deposed primary wakes while its successor, which has the later writes, is down.
fn crash_of_a_successor(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.be_watchful();
    stage.signal(cast.primary, Signal::Stop);
    if !happens_within(AIM, || stage.cluster[cast.replica].is_primary()) {
        return Promise::Confirmed;
    }
    dwell(rng, 2000..4000);
    stage.kill(cast.replica);
    stage.signal(cast.primary, Signal::Continue);
    dwell(rng, 0..3 * NODE_TIMEOUT);
    // Another replica could rightly take over without the successor's last writes.
    if stage.replicas == 1 { Promise::ConfirmedAndBy(cast.replica) } else { Promise::Confirmed }
}

fn freeze(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.be_watchful();
    stage.signal(pick(rng, &[cast.primary, cast.primary, cast.replica]), Signal::Stop);
    dwell(rng, NODE_TIMEOUT / 2..2 * NODE_TIMEOUT);
    Promise::Confirmed
}

fn partition(stage: &mut Stage, cast: Cast, rng: &mut Rng) -> Promise {
    stage.be_watchful();
    let member = pick(rng, &[cast.primary, cast.primary, cast.replica]);
    let data = pick(rng, &[Flow::Free, Flow::Slow, Flow::Cut]);
    println!("  Bus of {member}: Cut, and Data of {}: {data:?}", cast.primary);
    stage.network.set(member, Plane::Bus, Flow::Cut);
    stage.network.set(cast.primary, Plane::Data, data);
    dwell(rng, NODE_TIMEOUT / 2..2 * NODE_TIMEOUT);
    Promise::Confirmed
}
