//! Chooses the members that are to lead new shards, evenly over the zones and then over the hosts.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::ShardId;
use crate::survey::{Live, Survey};

/// The members that could lead each shard.
pub(crate) type Candidates<'a> = BTreeMap<ShardId, Vec<Live<'a>>>;

/// Adds to the owners in `leaders` one for each shard without slots: the primary that others
/// follow, or else the one that spreads the primaries best.
pub(crate) fn choose<'a>(survey: &Survey<'a>, leaders: &mut BTreeMap<ShardId, Live<'a>>) {
    let empty = survey.record.shards.iter().filter(|(_, slots)| slots.is_empty());
    let (present, awaited): (Vec<ShardId>, Vec<ShardId>) =
        empty.map(|(&shard, _)| shard).partition(|&shard| survey.all_answer_in(shard));
    if !survey.is_covered || present.is_empty() {
        return;
    }
    let is_draining = |shard: &ShardId| survey.record.draining.contains(shard);
    let staying = leaders.iter().filter(|(shard, _)| !is_draining(shard));
    let mut candidates: Candidates = staying.map(|(&shard, &owner)| (shard, vec![owner])).collect();
    for shard in present {
        let primaries = most_followed(survey, shard);
        if is_draining(&shard) {
            leaders.extend(primaries.first().map(|&leader| (shard, leader)));
        } else if primaries.len() == 1 || awaited.iter().all(is_draining) {
            // An earlier choice could take the only good place of a shard that starts later.
            candidates.insert(shard, primaries);
        }
    }
    leaders.extend(spread(survey, &candidates));
}

fn most_followed<'a>(survey: &Survey<'a>, shard: ShardId) -> Vec<Live<'a>> {
    let followers = |live: &Live| survey.replicas_of(&live.node.id).count();
    let primaries = || survey.in_shard(shard).filter(|live| live.node.primary.is_none());
    let most = primaries().map(|live| followers(&live)).max();
    primaries().filter(|live| Some(followers(live)) == most).collect()
}

/// Picks one candidate of each shard. No other choice is more even over the zones, and none that
/// is as even over them is more even over the hosts.
pub(crate) fn spread<'a>(
    survey: &Survey<'a>,
    candidates: &Candidates<'a>,
) -> BTreeMap<ShardId, Live<'a>> {
    let site = |live: &Live| {
        let member = &survey.world.members[&live.member];
        Site { zone: member.zone.as_deref(), host: member.host.as_deref() }
    };
    let shards = || candidates.iter().filter(|(_, members)| !members.is_empty());
    let choice = Choice::best(shards().map(|(_, all)| all.iter().map(site).collect()).collect());
    shards().zip(choice.picks).map(|((&shard, members), pick)| (shard, members[pick])).collect()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Site<'a> {
    zone: Option<&'a str>,
    host: Option<&'a str>,
}

impl Site<'_> {
    /// A host that is in no zone shares its fate with no other, so it counts as a zone.
    fn whole_zone(self) -> Self {
        Site { host: self.host.filter(|_| self.zone.is_none()), ..self }
    }
}

/// A shard, and one of its options.
type Pick = (usize, usize);

/// What one more leader passes on its way: it joins a host and so a zone, and from either it may
/// push another leader on to a different site.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stop<'a> {
    Host(Site<'a>),
    Zone(Site<'a>),
}

/// The last leg of a way to a stop.
#[derive(Clone, Copy)]
struct Leg<'a> {
    from: Option<Stop<'a>>,
    pick: Option<Pick>,
    /// How much the whole way adds to the number of pairs of leaders that share a host.
    cost: isize,
}

/// A flow of least cost from the shards, through the hosts, to the zones.
#[derive(Default)]
struct Choice<'a> {
    options: Vec<Vec<Site<'a>>>,
    picks: Vec<usize>,
    /// The shards that are led from each host of each zone.
    zones: BTreeMap<Site<'a>, BTreeMap<Site<'a>, BTreeSet<usize>>>,
}

impl<'a> Choice<'a> {
    /// Adds each shard by its cheapest way, which keeps the choice the best for the shards so far.
    fn best(options: Vec<Vec<Site<'a>>>) -> Choice<'a> {
        let (fixed, open): (Vec<_>, Vec<_>) =
            (0..options.len()).partition(|&shard| options[shard].len() == 1);
        let mut choice = Choice { picks: vec![0; options.len()], options, ..Choice::default() };
        fixed.into_iter().for_each(|shard| _ = choice.host_of(shard).insert(shard));
        for newcomer in open {
            for (shard, option) in choice.cheapest_way(newcomer) {
                choice.host_of(shard).remove(&shard);
                choice.picks[shard] = option;
                choice.host_of(shard).insert(shard);
            }
        }
        choice
    }

    fn host_of(&mut self, shard: usize) -> &mut BTreeSet<usize> {
        let site = self.options[shard][self.picks[shard]];
        self.zones.entry(site.whole_zone()).or_default().entry(site).or_default()
    }

    fn hosts_in(&self, zone: Site<'a>) -> impl Iterator<Item = (&Site<'a>, &BTreeSet<usize>)> {
        self.zones.get(&zone).into_iter().flatten()
    }

    /// The picks that make room for a shard in the least crowded zone that can be reached. The
    /// search ends, because a loop of negative cost would mean that the choice was not the best.
    fn cheapest_way(&self, shard: usize) -> Vec<Pick> {
        let (mut legs, mut zones) = (BTreeMap::<Stop, Leg>::new(), Vec::new());
        let mut queue: VecDeque<_> = self.moves_of(shard, None, 0).collect();
        while let Some((stop, leg)) = queue.pop_front() {
            if legs.get(&stop).is_some_and(|known| known.cost <= leg.cost) {
                continue;
            }
            if let (None, Stop::Zone(zone)) = (legs.insert(stop, leg), stop) {
                zones.push(zone);
            }
            queue.extend(self.onward(stop, leg.cost));
        }
        let last_leg = |zone| legs[&Stop::Zone(zone)];
        let crowd = |zone| self.hosts_in(zone).map(|(_, shards)| shards.len()).sum::<usize>();
        let end = zones.into_iter().min_by_key(|&zone| (crowd(zone), last_leg(zone).cost));
        let way = std::iter::successors(end.map(last_leg), |leg| Some(legs[&leg.from?]));
        way.filter_map(|leg| leg.pick).collect()
    }

    fn onward(&self, stop: Stop<'a>, cost: isize) -> Vec<(Stop<'a>, Leg<'a>)> {
        let from = Some(stop);
        let leg = |change: isize| Leg { from, pick: None, cost: cost + change };
        match stop {
            Stop::Host(site) => {
                let here = self.zones.get(&site.whole_zone()).and_then(|hosts| hosts.get(&site));
                let shards = || here.into_iter().flatten();
                let stay = (Stop::Zone(site.whole_zone()), leg(shards().count() as isize));
                let moves = shards().flat_map(|&shard| self.moves_of(shard, from, cost));
                std::iter::once(stay).chain(moves).collect()
            }
            Stop::Zone(zone) => (self.hosts_in(zone).filter(|(_, shards)| !shards.is_empty()))
                .map(|(&site, shards)| (Stop::Host(site), leg(1 - shards.len() as isize)))
                .collect(),
        }
    }

    fn moves_of(
        &self,
        shard: usize,
        from: Option<Stop<'a>>,
        cost: isize,
    ) -> impl Iterator<Item = (Stop<'a>, Leg<'a>)> {
        let sites = self.options[shard].iter().enumerate();
        sites.map(move |(option, &site)| {
            (Stop::Host(site), Leg { from, pick: Some((shard, option)), cost })
        })
    }
}
