//! Reads the arguments of the CLUSTER subcommands that change something.

use std::borrow::Cow;

use slotwise_cluster::{Address, AdminError, Command, Epoch, FailoverMode, NodeId, SlotAction};
use slotwise_resp::number::parse_int;
use slotwise_slot::Slot;

use super::Refusal;

pub(super) fn command(name: &str, arguments: &[&[u8]]) -> Result<Command, Refusal> {
    let lower = name.to_ascii_lowercase();
    let is = |word: &[u8], expected: &str| word.eq_ignore_ascii_case(expected.as_bytes());
    Ok(match (lower.as_str(), arguments) {
        ("meet", [ip, port]) => meet(ip, port, None)?,
        ("meet", [ip, port, bus_port]) => meet(ip, port, Some(bus_port))?,
        ("forget", [id]) => Command::Forget(node(id, AdminError::UnknownNode)?),
        ("replicate", [id]) => Command::Replicate(node(id, AdminError::UnknownNode)?),
        ("addslots", [_, ..]) => Command::AddSlots(slots(arguments)?),
        ("delslots", [_, ..]) => Command::DelSlots(slots(arguments)?),
        ("addslotsrange", [_, ..]) => Command::AddSlots(ranges(&lower, arguments)?),
        ("delslotsrange", [_, ..]) => Command::DelSlots(ranges(&lower, arguments)?),
        ("flushslots", []) => Command::FlushSlots,
        ("setslot", [number, action, rest @ ..]) => {
            Command::SetSlot(slot(number)?, slot_action(action, rest)?)
        }
        ("set-config-epoch", [epoch]) => Command::SetConfigEpoch(config_epoch(epoch)?),
        ("bumpepoch", []) => Command::BumpEpoch,
        ("saveconfig", []) => Command::SaveConfig,
        ("failover", []) => Command::Failover(FailoverMode::Coordinated),
        ("failover", [mode]) if is(mode, "force") => Command::Failover(FailoverMode::Force),
        ("failover", [mode]) if is(mode, "takeover") => Command::Failover(FailoverMode::Takeover),
        ("reset", []) => Command::Reset { hard: false },
        ("reset", [mode]) if is(mode, "soft") => Command::Reset { hard: false },
        ("reset", [mode]) if is(mode, "hard") => Command::Reset { hard: true },
        ("failover" | "reset", [_]) => return Err(Refusal("syntax error".into())),
        _ => {
            return Err(Refusal(format!(
                "unknown subcommand or wrong number of arguments for '{name:.128}'. \
                 Try CLUSTER HELP."
            )));
        }
    })
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

fn meet(ip: &[u8], port: &[u8], bus_port: Option<&[u8]>) -> Result<Command, Refusal> {
    let number = |kind, word| {
        parse_int(word)
            .ok_or_else(|| Refusal(format!("Invalid {kind} port specified: {}", text(word))))
    };
    let base = number("base", port)?;
    let bus = match bus_port {
        Some(word) => number("bus", word)?,
        None => base.saturating_add(Address::BUS_OFFSET.into()),
    };
    match (text(ip).parse(), base.try_into(), bus.try_into()) {
        (Ok(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) => Ok(Command::Meet { ip, port, bus_port }),
        _ => Err(Refusal(format!("Invalid node address specified: {}:{}", text(ip), text(port)))),
    }
}

/// What cannot be an id is refused like an id that nobody has.
fn node(id: &[u8], unknown: fn(String) -> AdminError) -> Result<NodeId, AdminError> {
    NodeId::parse(id).ok_or_else(|| unknown(text(id).into()))
}

fn slot(number: &[u8]) -> Result<Slot, Refusal> {
    let slot = parse_int(number).and_then(Slot::new);
    slot.ok_or_else(|| Refusal("Invalid or out of range slot".into()))
}

fn slots(numbers: &[&[u8]]) -> Result<Vec<Slot>, Refusal> {
    numbers.iter().map(|number| slot(number)).collect()
}

fn ranges(name: &str, numbers: &[&[u8]]) -> Result<Vec<Slot>, Refusal> {
    if !numbers.len().is_multiple_of(2) {
        return Err(Refusal(format!("wrong number of arguments for 'cluster|{name}' command")));
    }
    let mut all = Vec::new();
    for &[first, last] in slots(numbers)?.as_chunks().0 {
        if first > last {
            let fault = format!("start slot number {first} is greater than end slot number {last}");
            return Err(Refusal(fault));
        }
        // More than there are slots must hold a repeat, which is all that the rest could show.
        if all.len() <= Slot::COUNT {
            all.extend((first.number()..=last.number()).filter_map(Slot::new));
        }
    }
    Ok(all)
}

fn slot_action(action: &[u8], rest: &[&[u8]]) -> Result<SlotAction, Refusal> {
    Ok(match (action.to_ascii_lowercase().as_slice(), rest) {
        (b"migrating", [id]) => SlotAction::Migrating(node(id, AdminError::UnknownPartner)?),
        (b"importing", [id]) => SlotAction::Importing(node(id, AdminError::UnknownPartner)?),
        (b"node", [id]) => SlotAction::Node(node(id, AdminError::UnknownNode)?),
        (b"stable", []) => SlotAction::Stable,
        _ => {
            let fault = "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP";
            return Err(Refusal(fault.into()));
        }
    })
}

fn config_epoch(number: &[u8]) -> Result<Epoch, Refusal> {
    let not_a_number = || Refusal("value is not an integer or out of range".into());
    let epoch = parse_int(number).ok_or_else(not_a_number)?;
    let negative = |_| Refusal(format!("Invalid config epoch specified: {epoch}"));
    epoch.try_into().map(Epoch).map_err(negative)
}
