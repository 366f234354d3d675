//! Measures how the CPU time of one plan grows with the cluster, beside that of parsing its views.
//!
//! Every member has a line on every other, so ten times the members have a hundred times the lines.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use slotwise_planner::{
    Goal, Member, MemberId, Memory, Mode, Place, Process, Record, Report, ShardId, Stage, Standing,
    View, World, plan,
};
use slotwise_slot::{Slot, SlotSet};

const SIZES: [u32; 2] = [60, 600];
const ZONES: u32 = 3;
const RUNS: usize = 9;
const SHORTEST_RUN: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Idle,
    /// The members of one zone have stopped, and no replica has been elected yet.
    ZoneDown,
    /// The replicas of one zone are back without their data, and their old ids are remembered.
    ReplicasBlank,
    /// Half of the shards are new, and await their slots.
    ScalingOut,
    /// Half of the shards are to leave.
    ScalingIn,
}

/// The first half of the members are primaries, and each has a replica in the next zone.
struct Cluster {
    state: State,
    shards: u32,
}

impl Cluster {
    fn members(&self) -> impl Iterator<Item = u32> {
        0..2 * self.shards
    }

    fn zone(&self, member: u32) -> u32 {
        (member % self.shards + member / self.shards) % ZONES
    }

    fn is_down(&self, member: u32) -> bool {
        self.state == State::ZoneDown && self.zone(member) == 0
    }

    fn is_blank(&self, member: u32) -> bool {
        self.state == State::ReplicasBlank && self.zone(member) == 0 && member >= self.shards
    }

    fn slots(&self, shard: u32) -> SlotSet {
        let owners = if self.state == State::ScalingOut { self.shards / 2 } else { self.shards };
        let start = |shard: u32| shard as usize * Slot::COUNT / owners as usize;
        (start(shard)..start(shard + 1)).filter_map(Slot::new).collect()
    }

    fn line(&self, member: u32) -> String {
        let (role, primary, slots) = match member.checked_sub(self.shards) {
            None => ("master", "-".into(), self.slots(member)),
            Some(primary) => ("slave", id(primary), SlotSet::new()),
        };
        let failure = if self.is_down(member) || self.is_blank(member) { ",fail" } else { "" };
        let (id, address, epoch) = (id(member), address(member), member % self.shards + 1);
        format!(
            "{id} {address}@16379,demo-{member}.demo-members.default.svc {role}{failure} {primary} \
             0 0 {epoch} connected {slots}\n"
        )
    }

    /// The reply to CLUSTER NODES of each member that runs.
    fn replies(&self) -> Vec<(u32, String)> {
        let lines: String = self.members().map(|member| self.line(member)).collect();
        let reply = |member| {
            if self.is_blank(member) {
                let (id, address) = (id(2 * self.shards + member), address(member));
                return format!("{id} {address}@16379 myself,master - 0 0 0 connected\n");
            }
            let line = self.line(member);
            lines.replace(&line, &line.replace(".svc ", ".svc myself,"))
        };
        let running = self.members().filter(|&member| !self.is_down(member));
        running.map(|member| (member, reply(member))).collect()
    }

    fn world(&self, replies: &[(u32, String)]) -> World {
        let member = |&(member, ref reply): &(u32, String)| {
            let has_data = !self.is_blank(member);
            let report = Report {
                address: address(member),
                view: reply.parse().expect("the view is well formed"),
                is_serving: has_data,
                is_synced: has_data && member >= self.shards,
                has_followed: has_data,
                term: None,
                awaited: None,
                set_aside: None,
                offset: has_data.into(),
                keys: (has_data && !self.slots(member % self.shards).is_empty()).into(),
                memory: Memory::default(),
                drift: Default::default(),
                exports: Vec::new(),
                move_failure: None,
                keys_in_open_slots: Default::default(),
                weights: Some(Default::default()),
            };
            let seen = Member {
                process: Process::Answering(Box::new(report)),
                host: Some(format!("host-{member}")),
                zone: Some(format!("zone-{}", self.zone(member))),
                is_cordoned: false,
                is_stranded: false,
                is_outdated: false,
            };
            (MemberId(member), seen)
        };
        World { members: replies.iter().map(member).collect(), ..World::default() }
    }

    fn record(&self) -> Record {
        let place = |member| Place {
            shard: ShardId(member % self.shards),
            node: Some(id(member).as_str().into()),
            standing: Standing::Settled,
            term: Default::default(),
            set_aside: None,
        };
        Record {
            stage: Stage::Serving,
            members: self.members().map(|member| (MemberId(member), place(member))).collect(),
            shards: (0..self.shards).map(|shard| (ShardId(shard), self.slots(shard))).collect(),
            ..Record::default()
        }
    }

    fn goal(&self) -> Goal {
        Goal {
            shards: if self.state == State::ScalingIn { self.shards / 2 } else { self.shards },
            replicas_per_shard: 1,
            spare_replicas: 0,
            is_durable: true,
            reopens_lost_slots: false,
            patience: 15,
            mode: Mode::Running,
        }
    }
}

/// Scattered, as real ids are.
fn id(node: u32) -> String {
    format!("{:08x}", node.wrapping_mul(0x9e37_79b9)).repeat(5)
}

fn address(member: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(0x0a00_0001 + member), 6379).into()
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The median, in milliseconds.
fn measure<T>(job: impl Fn() -> T) -> f64 {
    let mut runs = [(); RUNS].map(|()| {
        let (start, mut count) = (cpu_time(), 0);
        while cpu_time() - start < SHORTEST_RUN {
            black_box(job());
            count += 1;
        }
        (cpu_time() - start) / count
    });
    runs.sort();
    runs[RUNS / 2].as_secs_f64() * 1000.0
}

fn print_row(name: &str, [small, large]: [f64; 2]) {
    println!("| {name} | {small:.2} ms | {large:.1} ms | {:.0} |", large / small);
}

fn main() {
    println!("| | {} members | {} members | Growth |\n|---|---|---|---|", SIZES[0], SIZES[1]);
    let parsing = |members| {
        let replies = Cluster { state: State::Idle, shards: members / 2 }.replies();
        measure(|| replies.iter().map(|(_, reply)| reply.parse::<View>()).collect::<Vec<_>>())
    };
    print_row("Parsing the views", SIZES.map(parsing));

    for (state, name, reason) in [
        (State::Idle, "idle", "Healthy"),
        (State::ZoneDown, "one zone of three is down", "MemberMissing"),
        (State::ReplicasBlank, "a third of the replicas are back blank", "Joining"),
        (State::ScalingOut, "the shards double", "MovingSlots"),
        (State::ScalingIn, "the shards halve", "MovingSlots"),
    ] {
        let planning = |members| {
            let cluster = Cluster { state, shards: members / 2 };
            let (goal, mut record) = (cluster.goal(), cluster.record());
            let mut world = cluster.world(&cluster.replies());
            // A trouble gets the most thought once it has outlasted the patience.
            record.waits = plan(&goal, &record, &world).record.waits;
            world.now += 2 * goal.patience;
            assert_eq!(plan(&goal, &record, &world).verdict.reason, reason, "{state:?}");
            measure(|| plan(&goal, &record, &world))
        };
        print_row(&format!("A plan: {name}"), SIZES.map(planning));
    }
}
