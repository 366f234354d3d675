//! The CLUSTER subcommands that change something.

use std::net::IpAddr;

use slotwise_slot::{Slot, SlotSet};
use tracing::warn;

use crate::context::Context;
use crate::failover::manual::ManualFailover;
use crate::{
    Address, Effect, Epoch, Member, NodeId, Role, ShardId, Term, View, arrivals, claims,
    membership, moves,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Meet {
        ip: IpAddr,
        port: u16,
        bus_port: u16,
    },
    Forget(NodeId),
    Replicate(NodeId),
    AddSlots(Vec<Slot>),
    DelSlots(Vec<Slot>),
    FlushSlots,
    SetSlot(Slot, SlotAction),
    SetConfigEpoch(Epoch),
    BumpEpoch,
    Failover(FailoverMode),
    Reset {
        hard: bool,
    },
    SaveConfig,
    /// On the target of an atomic move, once its shard has the keys and the source holds writes.
    TakeSlots {
        from: NodeId,
        slots: SlotSet,
    },
    /// On the source, if the target has failed without saying whether it took the slots.
    KeepSlots,
    /// On a primary that stops with writes that only its files have. No replica is in the term that
    /// this starts, so the shard waits for those files.
    BeginTerm,
    /// Replaces [`View::ceded`], which only the data side can know.
    SetCeded(SlotSet),
    /// On a replica: its primary has carried out this SETSLOT.
    MirrorSlot(Slot, SlotAction),
    /// On a replica: these are all of its primary's open slots.
    MirrorOpenSlots(Vec<(Slot, SlotAction)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotAction {
    Migrating(NodeId),
    Importing(NodeId),
    Stable,
    Node(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// With the primary's help, so that no write is lost.
    Coordinated,
    /// Without the primary, but with a vote.
    Force,
    /// Without either.
    Takeover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Bumped(Epoch),
    Still(Epoch),
}

/// What some commands must know about the keys before they go ahead.
pub trait SlotData {
    fn keys_in_slot(&self, slot: Slot) -> usize;
    fn total_keys(&self) -> usize;
}

/// Displays in Redis's words, which tools match on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownPartner(String),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMyPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateWithData,
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(Slot),
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushWithKeys,
    #[error("Please use {0} only with masters.")]
    OnlyPrimaries(&'static str),
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(Slot),
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochInCluster,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
    #[error("The slots cannot change hands now: {0}")]
    Unsettled(&'static str),
}

type Verdict = Result<(), AdminError>;

pub(crate) fn execute(
    cx: &mut Context,
    manual: &mut ManualFailover,
    command: Command,
    data: &dyn SlotData,
) -> Result<Outcome, AdminError> {
    match command {
        Command::Meet { ip, port, bus_port } => {
            membership::meet(cx, Address::new(ip.into(), port, bus_port));
        }
        Command::Forget(id) => forget(cx, id)?,
        Command::Replicate(id) => replicate(cx, id, data)?,
        Command::AddSlots(slots) => add_slots(cx, &slots)?,
        Command::DelSlots(slots) => del_slots(cx, &slots)?,
        Command::FlushSlots if data.total_keys() > 0 => return Err(AdminError::FlushWithKeys),
        Command::FlushSlots => release(cx, &cx.view.slots.of(cx.view.my_id()).clone()),
        Command::SetSlot(slot, action) => set_slot(cx, slot, action, data)?,
        Command::SetConfigEpoch(epoch) => set_config_epoch(cx, epoch)?,
        Command::BumpEpoch => {
            let outcome = if claims::bump_epoch(cx) { Outcome::Bumped } else { Outcome::Still };
            return Ok(outcome(cx.view.myself().config_epoch));
        }
        Command::Failover(mode) => failover(cx, manual, mode)?,
        Command::Reset { hard } => reset(cx, hard, data)?,
        Command::SaveConfig => cx.commit(),
        Command::TakeSlots { from, slots } => moves::take(cx, from, &slots)?,
        Command::KeepSlots => moves::keep(cx),
        Command::BeginTerm if !cx.view.is_voter() || cx.stance.withholding => {
            return Err(AdminError::Unsettled("this node serves no slots"));
        }
        Command::BeginTerm => claims::begin_term(cx, cx.view.myself().term.restarted()),
        Command::MirrorSlot(slot, action) => mirror(cx, slot, action),
        Command::MirrorOpenSlots(open) => {
            if !cx.view.myself().is_primary() && cx.view.open_slots().ne(open.iter().copied()) {
                cx.view.migrating.clear();
                cx.view.importing.clear();
                open.into_iter().for_each(|(slot, action)| mirror(cx, slot, action));
                cx.commit();
            }
        }
        Command::SetCeded(slots) => moves::set_ceded(cx, slots),
    }
    Ok(Outcome::Done)
}

fn known(view: &View, id: NodeId) -> Result<&Member, AdminError> {
    view.get(id).ok_or_else(|| AdminError::UnknownNode(id.to_string()))
}

fn forget(cx: &mut Context, id: NodeId) -> Verdict {
    // The ban may have arrived by gossip before the command did.
    if cx.view.get(id).is_none() && cx.bans.contains_key(&id) {
        return Ok(());
    }
    if known(&cx.view, id)?.id == cx.view.my_id() {
        return Err(AdminError::ForgetMyself);
    }
    if cx.view.myself().primary() == Some(id) {
        return Err(AdminError::ForgetMyPrimary);
    }
    membership::forget(cx, id);
    Ok(())
}

fn replicate(cx: &mut Context, id: NodeId, data: &dyn SlotData) -> Verdict {
    let target = known(&cx.view, id)?;
    if target.handshake.is_some() {
        return Err(AdminError::UnknownNode(id.to_string()));
    }
    if id == cx.view.my_id() {
        return Err(AdminError::ReplicateMyself);
    }
    if !target.is_primary() {
        return Err(AdminError::ReplicateReplica);
    }
    if cx.view.myself().is_primary() && (cx.view.is_voter() || data.total_keys() > 0) {
        return Err(AdminError::ReplicateWithData);
    }
    claims::follow(cx, id);
    Ok(())
}

/// The slots as a set, if each passes `check` and none is repeated.
fn distinct(slots: &[Slot], check: impl Fn(Slot) -> Verdict) -> Result<SlotSet, AdminError> {
    let mut set = SlotSet::new();
    for &slot in slots {
        check(slot)?;
        if !set.insert(slot) {
            return Err(AdminError::SlotRepeated(slot));
        }
    }
    Ok(set)
}

fn add_slots(cx: &mut Context, slots: &[Slot]) -> Verdict {
    let free = |slot| cx.view.slots.owner(slot).map_or(Ok(()), |_| Err(AdminError::SlotBusy(slot)));
    let slots = distinct(slots, free)?;
    if !cx.view.myself().is_primary() {
        return Err(AdminError::OnlyPrimaries("ADDSLOTS"));
    }
    cx.view.importing.retain(|&slot, _| !slots.contains(slot));
    cx.view.assign(&slots, cx.view.my_id());
    cx.commit_and_announce();
    Ok(())
}

fn del_slots(cx: &mut Context, slots: &[Slot]) -> Verdict {
    let owned = |slot| cx.view.slots.owner(slot).map(drop).ok_or(AdminError::SlotUnassigned(slot));
    let slots = distinct(slots, owned)?;
    cx.view.importing.retain(|&slot, _| !slots.contains(slot));
    release(cx, &slots);
    Ok(())
}

fn release(cx: &mut Context, slots: &SlotSet) {
    cx.view.slots.release(slots);
    cx.view.migrating.retain(|&slot, _| !slots.contains(slot));
    cx.commit_and_announce();
}

fn set_slot(cx: &mut Context, slot: Slot, action: SlotAction, data: &dyn SlotData) -> Verdict {
    if !cx.view.myself().is_primary() {
        return Err(AdminError::OnlyPrimaries("SETSLOT"));
    }
    let mine = cx.view.slots.owner(slot) == Some(cx.view.my_id());
    let partner = |id: NodeId| match cx.view.get(id).filter(|member| member.handshake.is_none()) {
        None => Err(AdminError::UnknownPartner(id.to_string())),
        Some(member) if !member.is_primary() => Err(AdminError::TargetIsReplica),
        Some(_) => Ok(id),
    };
    match action {
        SlotAction::Migrating(_) if !mine => return Err(AdminError::NotOwner(slot)),
        SlotAction::Importing(_) if mine => return Err(AdminError::AlreadyOwner(slot)),
        SlotAction::Migrating(target) => {
            let target = partner(target)?;
            cx.view.migrating.insert(slot, target);
        }
        SlotAction::Importing(source) => {
            let source = partner(source)?;
            cx.view.importing.insert(slot, source);
        }
        SlotAction::Stable => {
            cx.view.migrating.remove(&slot);
            cx.view.importing.remove(&slot);
        }
        SlotAction::Node(owner) => {
            partner(known(&cx.view, owner)?.id)?;
            if mine && owner != cx.view.my_id() && data.keys_in_slot(slot) > 0 {
                return Err(AdminError::SlotHasKeys(slot));
            }
            give_slot(cx, slot, owner, data);
        }
    }
    cx.commit();
    Ok(())
}

/// The primary has checked it. What names a node that this one has yet to hear of is left out.
fn mirror(cx: &mut Context, slot: Slot, action: SlotAction) {
    let Some(primary) = cx.view.myself().primary() else { return };
    let (view, slots) = (&mut cx.view, SlotSet::from_iter([slot]));
    match action {
        SlotAction::Migrating(id) if view.get(id).is_some() => _ = view.migrating.insert(slot, id),
        SlotAction::Importing(id) if view.get(id).is_some() => _ = view.importing.insert(slot, id),
        SlotAction::Migrating(_) | SlotAction::Importing(_) => {}
        SlotAction::Stable => _ = (view.migrating.remove(&slot), view.importing.remove(&slot)),
        // The stream may be from before a failover, so the bus has the last word on other owners.
        SlotAction::Node(owner) => {
            view.migrating.remove(&slot);
            let is_ours =
                view.get(owner).is_some_and(|it| view.shard_of(it) == view[primary].shard);
            if is_ours {
                // Until the bus has the primary's claim, a successor must go on importing.
                if view.slots.owner(slot) == Some(primary) {
                    arrivals::close(cx, &slots);
                }
            } else if view.slots.owner(slot) == Some(primary) {
                view.disowned.insert(slot);
                claims::cede(cx, &slots);
            }
        }
    }
    cx.commit();
}

fn give_slot(cx: &mut Context, slot: Slot, owner: NodeId, data: &dyn SlotData) {
    let me = cx.view.my_id();
    let was_mine = cx.view.slots.owner(slot) == Some(me);
    if data.keys_in_slot(slot) == 0 {
        cx.view.migrating.remove(&slot);
    }
    cx.view.assign(&SlotSet::from_iter([slot]), owner);
    if owner == me && arrivals::close(cx, &SlotSet::from_iter([slot])) {
        // Nobody votes on a slot move. If two take the same epoch, the collision rule parts them.
        claims::bump_epoch(cx);
    }
    if was_mine && owner != me {
        claims::cede(cx, &SlotSet::from_iter([slot]));
    }
    cx.pending.announce |= was_mine != (owner == me);
    if was_mine && !cx.view.is_voter() && cx.config.allow_replica_migration {
        claims::follow(cx, owner);
    }
}

fn set_config_epoch(cx: &mut Context, epoch: Epoch) -> Verdict {
    if !cx.view.peers().is_empty() {
        return Err(AdminError::EpochInCluster);
    }
    if cx.view.myself().config_epoch != Epoch(0) {
        return Err(AdminError::EpochAlreadySet);
    }
    claims::take_epoch(cx, epoch);
    Ok(())
}

fn failover(cx: &mut Context, manual: &mut ManualFailover, mode: FailoverMode) -> Verdict {
    if cx.view.myself().is_primary() {
        return Err(AdminError::FailoverOnPrimary);
    }
    let primary = cx.view.my_primary().ok_or(AdminError::PrimaryUnknown)?;
    let id = primary.id;
    match mode {
        FailoverMode::Coordinated if primary.is_failed() || primary.contact.gone => {
            return Err(AdminError::PrimaryDown);
        }
        FailoverMode::Coordinated => manual.start(cx, id, false),
        FailoverMode::Force => manual.start(cx, id, true),
        FailoverMode::Takeover => {
            claims::bump_epoch(cx);
            claims::succeed(cx, id);
        }
    }
    Ok(())
}

fn reset(cx: &mut Context, hard: bool, data: &dyn SlotData) -> Verdict {
    let was_primary = cx.view.myself().is_primary();
    if was_primary && data.total_keys() > 0 {
        return Err(AdminError::ResetWithKeys);
    }
    for link in cx.links.iter().map(|(id, _)| id).collect::<Vec<_>>() {
        cx.close(link);
    }
    let mut myself = cx.view.myself().clone();
    myself.role = Role::Primary;
    myself.had_replicas = false;
    myself.term = Term::NONE;
    myself.shard = ShardId(NodeId::random(&mut cx.random));
    if hard {
        myself.id = NodeId::random(&mut cx.random);
        myself.config_epoch = Epoch(0);
    }
    warn!("Leaving the cluster: this node is now {} and knows no other", myself.id);
    let old = std::mem::replace(&mut cx.view, View::new(myself));
    if !hard {
        cx.view.current_epoch = old.current_epoch;
        cx.view.last_vote_epoch = old.last_vote_epoch;
    }
    if !was_primary {
        cx.effect(Effect::DropSlots(SlotSet::full()));
    }
    cx.bans.clear();
    cx.commit();
    Ok(())
}
