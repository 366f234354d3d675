//! The view as text: `nodes.conf`, and CLUSTER NODES, which has the same lines.

use std::fmt::{Display, Write};

use slotwise_slot::{Slot, SlotSet};

use crate::member::is_plain;
use crate::{Address, Epoch, Health, Host, Member, NodeId, Role, ShardId, Term, View};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("line {line} has {fault}")]
    Line { line: usize, fault: &'static str },
    #[error("no line has the flag 'myself'")]
    NoMyself,
}

/// The text of `nodes.conf`, in the form of Redis 7.2.
pub fn write(view: &View) -> String {
    let mut text = String::new();
    for member in view.members().iter().filter(|member| member.handshake.is_none()) {
        let mut extra = format!(",{},tls-port={}", member.hostname, view.port(member, true));
        if !member.human_name.is_empty() {
            let _ = write!(extra, ",nodename={}", member.human_name);
        }
        let _ = write!(extra, ",shard-id={}", view.shard_of(member));
        line(&mut text, view, member, false, &extra, member.contact.outbound.is_some());
        write_slots(&mut text, view, member, &view.claimed_by(member.id), true);
        text.push('\n');
    }
    let (current, last_vote) = (view.current_epoch, view.last_vote_epoch);
    let _ = write!(text, "vars currentEpoch {current} lastVoteEpoch {last_vote}");
    // Stock servers skip a variable that they do not know, if its value is one word.
    let joined = |slots: &SlotSet, joint| slots.to_string().replace(' ', joint);
    for (name, slots) in [("cededSlots", &view.ceded), ("unheardSlots", &view.unheard)] {
        if !slots.is_empty() {
            let _ = write!(text, " {name} {}", joined(slots, ","));
        }
    }
    let arrived = view.arrived.iter().map(|(shard, slots)| (shard, joined(slots, "+")));
    write_pairs(&mut text, "arrivedSlots", arrived);
    let led = view.members().iter().filter(|member| member.term != Term::NONE);
    write_pairs(&mut text, "terms", led.map(|member| (member.id, member.term)));
    write_pairs(&mut text, "promises", view.promises.iter());
    text.push('\n');
    text
}

fn write_pairs(
    text: &mut String,
    name: &str,
    pairs: impl Iterator<Item = (impl Display, impl Display)>,
) {
    let pairs: Vec<_> = pairs.map(|(key, value)| format!("{key}={value}")).collect();
    if !pairs.is_empty() {
        let _ = write!(text, " {name} {}", pairs.join(","));
    }
}

pub(crate) fn describe(view: &View, member: &Member, tls: bool, connected: bool) -> String {
    let extra =
        if member.hostname.is_empty() { "".into() } else { format!(",{}", member.hostname) };
    let mut text = String::new();
    line(&mut text, view, member, tls, &extra, connected);
    // Tools would take a replica's open slots for a move of its own.
    write_slots(&mut text, view, member, view.slots.of(member.id), member.is_primary());
    text
}

fn line(text: &mut String, view: &View, member: &Member, tls: bool, extra: &str, connected: bool) {
    let myself = member.id == view.my_id();
    let flags = [
        ("myself", myself),
        ("master", member.is_primary() && member.handshake.is_none()),
        ("slave", !member.is_primary()),
        ("fail?", member.health == Health::Suspected),
        ("fail", member.is_failed()),
        ("handshake", member.handshake.is_some()),
        ("noaddr", !myself && !member.address.host.is_known()),
        ("nofailover", member.no_failover),
    ];
    let flags: Vec<_> = flags.iter().filter(|(_, set)| *set).map(|(name, _)| *name).collect();
    let leader = view.leader_of(member);
    let _ = write!(
        text,
        "{} {}{extra} {} {} {} {} {} {}",
        member.id,
        Address { port: view.port(member, tls), ..member.address },
        flags.join(","),
        if leader.id == member.id { "-" } else { leader.id.as_str() },
        member.contact.ping_sent.unwrap_or_default().0,
        member.contact.pong_received.0,
        leader.config_epoch,
        if myself || connected { "connected" } else { "disconnected" },
    );
}

fn write_slots(text: &mut String, view: &View, member: &Member, slots: &SlotSet, with_open: bool) {
    if !slots.is_empty() {
        let _ = write!(text, " {slots}");
    }
    if with_open && member.id == view.my_id() {
        let migrating = view.migrating.iter().map(|(slot, id)| (slot, "->-", id));
        let importing = view.importing.iter().map(|(slot, id)| (slot, "-<-", id));
        let mut open: Vec<_> = migrating.chain(importing).collect();
        open.sort();
        for (slot, arrow, id) in open {
            let _ = write!(text, " [{slot}{arrow}{id}]");
        }
    }
}

/// Reads a `nodes.conf` of ours, or of any Redis or Valkey since Redis 3.
pub fn parse(text: &str) -> Result<View, ParseError> {
    let mut entries = Vec::new();
    let mut vars = Vars::default();
    for (line, text) in (1..).zip(text.lines()) {
        let at_line = |fault| ParseError::Line { line, fault };
        match text.split_ascii_whitespace().collect::<Vec<_>>().as_slice() {
            [] => {}
            ["vars", pairs @ ..] => vars = parse_vars(pairs).map_err(at_line)?,
            words => entries.push((line, Entry::parse(words).map_err(at_line)?)),
        }
    }
    let myself = entries.iter().position(|(_, entry)| entry.myself).ok_or(ParseError::NoMyself)?;
    entries[..=myself].rotate_right(1);

    let mut view = View::new(entries[0].1.member.clone());
    for (line, entry) in &entries[1..] {
        if entry.myself || view.get(entry.member.id).is_some() {
            return Err(ParseError::Line { line: *line, fault: "a node that is listed twice" });
        }
        view.insert(entry.member.clone());
    }
    for (line, entry) in &entries {
        entry.link_up(&mut view).map_err(|fault| ParseError::Line { line: *line, fault })?;
    }
    (view.current_epoch, view.last_vote_epoch) = vars.epochs;
    (view.ceded, view.unheard) = (vars.ceded, vars.unheard);
    view.arrived = vars.arrived.into_iter().map(|(id, slots)| (ShardId(id), slots)).collect();
    view.promises = vars.promises.into_iter().map(|(id, epoch)| (ShardId(id), epoch)).collect();
    for (id, term) in vars.terms {
        view.get_mut(id).into_iter().for_each(|member| member.term = term);
    }
    view.current_epoch = view.highest_epoch();
    Ok(view)
}

type Fault = &'static str;

#[derive(Default)]
struct Vars {
    /// The current one, and that of the last vote.
    epochs: (Epoch, Epoch),
    ceded: SlotSet,
    unheard: SlotSet,
    arrived: Vec<(NodeId, SlotSet)>,
    terms: Vec<(NodeId, Term)>,
    promises: Vec<(NodeId, Epoch)>,
}

fn parse_pairs<T>(
    vars: &[[&str; 2]],
    name: &str,
    parse: fn(&str) -> Option<T>,
) -> Option<Vec<(NodeId, T)>> {
    let pairs =
        vars.iter().filter(|[given, _]| *given == name).flat_map(|[_, list]| list.split(','));
    let pair = |(id, value): (&str, &str)| Some((NodeId::parse(id)?, parse(value)?));
    pairs.map(|text| pair(text.split_once('=')?)).collect()
}

fn parse_vars(pairs: &[&str]) -> Result<Vars, Fault> {
    let (pairs, []) = pairs.as_chunks() else { return Err("a variable without a value") };
    let find = |wanted| match pairs.iter().find(|[name, _]| *name == wanted) {
        Some([_, value]) => value.parse().map(Epoch).map_err(|_| "an invalid epoch"),
        None => Ok(Epoch(0)),
    };
    let slots = |wanted| match pairs.iter().find(|[name, _]| *name == wanted) {
        Some([_, value]) => SlotSet::parse(&value.replace(',', " ")).ok_or("an invalid slot"),
        None => Ok(SlotSet::new()),
    };
    Ok(Vars {
        epochs: (find("currentEpoch")?, find("lastVoteEpoch")?),
        ceded: slots("cededSlots")?,
        unheard: slots("unheardSlots")?,
        arrived: parse_pairs(pairs, "arrivedSlots", |slots| {
            SlotSet::parse(&slots.replace('+', " "))
        })
        .ok_or("an invalid slot")?,
        terms: parse_pairs(pairs, "terms", Term::parse).ok_or("an invalid term")?,
        promises: parse_pairs(pairs, "promises", |epoch| epoch.parse().ok().map(Epoch))
            .ok_or("an invalid promise")?,
    })
}

/// One member's line.
struct Entry {
    member: Member,
    myself: bool,
    slots: SlotSet,
    migrating: Vec<(Slot, NodeId)>,
    importing: Vec<(Slot, NodeId)>,
}

impl Entry {
    fn parse(words: &[&str]) -> Result<Entry, Fault> {
        let [id, address, flags, primary, _, _, epoch, _, slots @ ..] = words else {
            return Err("too few fields");
        };
        let mut member = parse_address(parse_id(id)?, address).ok_or("an invalid address")?;
        member.config_epoch = Epoch(epoch.parse().map_err(|_| "an invalid epoch")?);
        let primary = if *primary == "-" { None } else { Some(parse_id(primary)?) };
        let mut myself = false;
        for flag in flags.split(',') {
            match flag {
                "myself" => myself = true,
                "slave" | "replica" => member.role = Role::Replica(primary),
                "nofailover" => member.no_failover = true,
                "noaddr" => member.address.host = Host::UNKNOWN,
                // Health is found out afresh: an old verdict could start a needless election.
                "master" | "primary" | "fail" | "fail?" | "handshake" | "noflags" => {}
                _ => return Err("an unknown flag"),
            }
        }
        if !member.is_primary() {
            // The line shows its primary's epoch.
            member.config_epoch = Epoch(0);
        }
        let (migrating, importing) = (Vec::new(), Vec::new());
        let mut entry = Entry { member, myself, slots: SlotSet::new(), migrating, importing };
        for word in slots {
            entry.parse_slots(word).ok_or("an invalid slot")?;
        }
        Ok(entry)
    }

    fn parse_slots(&mut self, word: &str) -> Option<()> {
        if let Some(open) = word.strip_prefix('[') {
            let open = open.strip_suffix(']')?;
            let (list, (number, id)) = match open.split_once("->-") {
                Some(parts) => (&mut self.migrating, parts),
                None => (&mut self.importing, open.split_once("-<-")?),
            };
            list.push((Slot::parse(number)?, NodeId::parse(id)?));
            return Some(());
        }
        let (first, last) = Slot::parse_range(word)?;
        for slot in (first.number()..=last.number()).filter_map(Slot::new) {
            self.slots.insert(slot);
        }
        (first <= last).then_some(())
    }

    /// Enters what refers to other lines.
    fn link_up(&self, view: &mut View) -> Result<(), Fault> {
        let id = self.member.id;
        match self.member.role {
            Role::Primary => view.assign(&self.slots, id),
            Role::Replica(Some(primary)) if primary == id => return Err("a replica of itself"),
            Role::Replica(primary) => match primary.and_then(|primary| view.get_mut(primary)) {
                Some(primary) => primary.had_replicas = true,
                None if self.myself => return Err("a primary that is not listed"),
                None => view[id].role = Role::Replica(None),
            },
        }
        if self.myself {
            let known = |&&(_, id): &&(Slot, NodeId)| view.get(id).is_some();
            let migrating = self.migrating.iter().filter(known).copied().collect();
            let importing = self.importing.iter().filter(known).copied().collect();
            (view.migrating, view.importing) = (migrating, importing);
        }
        Ok(())
    }
}

fn parse_id(text: &str) -> Result<NodeId, Fault> {
    NodeId::parse(text).ok_or("an invalid node id")
}

/// `ip:port[@bus-port][,hostname[,key=value]...]`
fn parse_address(id: NodeId, text: &str) -> Option<Member> {
    let mut parts = text.split(',');
    let (host, ports) = parts.next()?.rsplit_once(':')?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (port.parse().ok()?, bus_port.parse().ok()?),
        None => {
            ports.parse().ok().map(|port: u16| (port, port.wrapping_add(Address::BUS_OFFSET)))?
        }
    };
    let mut member = Member::new(id, Address::new(Host::parse(host)?, port, bus_port));
    let name = |text: &str| is_plain(text.as_bytes()).then(|| text.to_owned());
    member.hostname = name(parts.next().unwrap_or_default())?;
    for pair in parts {
        match pair.split_once('=')? {
            ("shard-id", value) => member.shard = ShardId(NodeId::parse(value)?),
            ("nodename", value) => member.human_name = name(value).unwrap_or_default(),
            ("tls-port", value) => member.address.secondary_port = value.parse().ok()?,
            ("tcp-port", value) => {
                let tls_port = std::mem::replace(&mut member.address.port, value.parse().ok()?);
                member.address.secondary_port = tls_port;
            }
            _ => {}
        }
    }
    Some(member)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sample() -> String {
        let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(40));
        format!(
            "{a} ::1:7000@17000,a.example,tls-port=0,nodename=first,shard-id={c} myself,master - \
             0 0 3 connected 0-99 105 [7->-{b}] [200-<-{b}]\n\
             {b} :7001@17001,,tls-port=7,shard-id={b} master,noaddr - 0 0 4 disconnected 200-16383\n\
             {c} 127.0.0.1:7002@9,,tls-port=0,shard-id={c} slave,nofailover {a} 0 0 3 disconnected\n\
             vars currentEpoch 9 lastVoteEpoch 8\n"
        )
    }

    #[test]
    fn a_file_is_written_back_as_it_was_read() {
        let view = parse(&sample()).unwrap();
        assert_eq!(write(&view), sample());
        assert_eq!(view.myself().address.host.as_str(), "::1");
        assert_eq!(view.replicas_of(view.my_id()).count(), 1);
        assert_eq!((view.current_epoch, view.last_vote_epoch), (Epoch(9), Epoch(8)));
    }

    #[test]
    fn a_member_keeps_its_port_when_tls_is_turned_on_and_off() {
        let restarted = |text: &str, tls| {
            let mut view = parse(text).unwrap();
            view.set_tls(tls);
            write(&view)
        };
        let with_tls = restarted(&sample(), true);
        assert!(with_tls.contains("127.0.0.1:0@9,,tls-port=7002,"), "{with_tls}");
        assert!(with_tls.contains(" :7001@17001,,tls-port=7,"), "{with_tls}");
        assert_eq!(restarted(&with_tls, true), with_tls);
        assert_eq!(restarted(&with_tls, false), sample());
    }

    #[test]
    fn ceded_slots_are_one_more_variable() {
        let text = sample().replace("Epoch 8", "Epoch 8 cededSlots 300-302,400");
        let view = parse(&text).unwrap();
        assert_eq!(view.ceded().to_string(), "300-302 400");
        assert_eq!(write(&view), text);
        let error = parse(&text.replace(",400", ",x")).unwrap_err();
        assert_eq!(error.to_string(), "line 4 has an invalid slot");
    }

    #[test]
    fn so_are_the_slots_of_moves_that_not_all_have_heard_of() {
        let moves = format!("Epoch 8 unheardSlots 1-3,5 arrivedSlots {}=7+9-11", "b".repeat(40));
        let text = sample().replace("Epoch 8", &moves);
        assert_eq!(write(&parse(&text).unwrap()), text);
    }

    #[test]
    fn terms_and_promises_are_variables_too() {
        let [a, b] = ["a", "b"].map(|letter| letter.repeat(40));
        let text =
            sample().replace("Epoch 8", &format!("Epoch 8 terms {a}=3.2,{b}=4.0 promises {b}=8"));
        let view = parse(&text).unwrap();
        assert_eq!(view.myself().term.to_string(), "3.2");
        assert!(view.has_outvoted(&view.peers()[0]) && !view.has_outvoted(view.myself()));
        assert_eq!(write(&view), text);
        assert_eq!(
            parse(&text.replace("=4.0", "=4")).unwrap_err().to_string(),
            "line 4 has an invalid term"
        );
    }

    #[test]
    fn older_and_newer_forms_are_read() {
        let id = "a".repeat(40);
        for address in ["127.0.0.1:7000", "127.0.0.1:7000@17000,", "127.0.0.1:7000@17000,,new=1"] {
            let text = format!("{id} {address} myself,master - 0 0 5 connected\nvars new 1\n");
            let view = parse(&text).unwrap();
            assert_eq!(view.myself().address.to_string(), "127.0.0.1:7000@17000");
            assert_eq!(view.current_epoch, Epoch(5));
        }
    }

    #[test]
    fn a_fault_is_given_with_its_line() {
        let error = |from, to| parse(&sample().replace(from, to)).unwrap_err().to_string();
        assert_eq!(error("200-16383", "200-16384"), "line 2 has an invalid slot");
        assert_eq!(error("nofailover", "odd"), "line 3 has an unknown flag");
        assert_eq!(error("Epoch 8", "Epoch x"), "line 4 has an invalid epoch");
        assert_eq!(error("myself,", ""), "no line has the flag 'myself'");
    }

    proptest! {
        #[test]
        fn damage_gives_an_error_or_a_view_that_can_be_saved(
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0..3usize, "[ -~\n]?"), 1..4),
        ) {
            let mut text = sample();
            for (at, length, replacement) in edits {
                let at = at.index(text.len() - length);
                text.replace_range(at..at + length, &replacement);
            }
            if let Ok(view) = parse(&text) {
                let saved = write(&view);
                prop_assert_eq!(write(&parse(&saved).unwrap()), saved);
            }
        }
    }
}
