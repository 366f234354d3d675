//! A client for each ledger. It follows redirections, never repeats a write, and notes each outcome.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{io, thread};

use slotwise_e2e::{Client, Stop, Value, command};

use crate::check::{Attempt, Outcome};
use crate::ledger::Ledger;

/// The name of every connection that writes.
pub const NAME: &str = "nemesis-writer";

/// Giving up early only makes an outcome unknown.
const TIMEOUT: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(8);

pub struct Map {
    /// Each member's own address, and the port that redirections give for it.
    pub members: Vec<(SocketAddr, u16)>,
    pub replicas: usize,
}

pub fn write_all(ledgers: &mut [Ledger], map: &Map, stop: &Stop) -> Vec<Vec<Attempt>> {
    thread::scope(|scope| {
        let start = |ledger| scope.spawn(move || write(ledger, map, stop));
        let writers: Vec<_> = ledgers.iter_mut().map(start).collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    })
}

fn write(ledger: &mut Ledger, map: &Map, stop: &Stop) -> Vec<Attempt> {
    let (mut attempts, mut member, mut asking) = (Vec::new(), 0, false);
    let mut clients: Vec<Option<Client>> = map.members.iter().map(|_| None).collect();
    while !stop.is_due() {
        thread::sleep(PAUSE);
        let (mut next, asks) = ((member + 1) % clients.len(), std::mem::take(&mut asking));
        let Ok(mut client) =
            clients[member].take().map_or_else(|| connect(map.members[member].0), Ok)
        else {
            member = next;
            continue;
        };
        let ((number, commands), began) = (ledger.next_write(), Instant::now());
        let (outcome, is_usable) = match send(&mut client, asks, &commands) {
            Ok(Ok(length)) => {
                let copies = if number % 4 == 0 { wait(&mut client, map.replicas) } else { Ok(0) };
                next = member;
                let confirmed = copies.as_ref().is_ok_and(|&copies| copies >= map.replicas);
                (Outcome::Acknowledged { length, confirmed }, copies.is_ok())
            }
            Ok(Err(error)) => {
                next = redirection(&error, map).unwrap_or(next);
                asking = error.starts_with("ASK ");
                (Outcome::Refused, true)
            }
            Err(_) => (Outcome::Unknown, false),
        };
        attempts.push(Attempt { number, member, began, ended: Instant::now(), outcome });
        clients[member] = is_usable.then_some(client);
        member = next;
    }
    attempts
}

fn connect(address: SocketAddr) -> io::Result<Client> {
    let mut client = Client::try_connect(address)?;
    client.stream().set_read_timeout(Some(TIMEOUT))?;
    match client.try_call(&["CLIENT", "SETNAME", NAME])? {
        Value::Error(error) => Err(io::Error::other(error)),
        _ => Ok(client),
    }
}

fn redirection(error: &str, map: &Map) -> Option<usize> {
    let target = error.strip_prefix("MOVED ").or(error.strip_prefix("ASK "))?;
    let port: u16 = target.rsplit_once(':')?.1.parse().ok()?;
    map.members.iter().position(|&(_, announced)| announced == port)
}

/// The length of the list, or the error that refused the write.
fn send(
    client: &mut Client,
    asking: bool,
    commands: &[Vec<String>],
) -> io::Result<Result<usize, String>> {
    if asking {
        client.try_call(&["ASKING"])?;
    }
    let (mut reply, mut first_error) = (Value::Null, None);
    if let [single] = commands {
        reply = client.try_call(single)?;
    } else if let Value::Error(error) = client.try_call(&["MULTI"])? {
        return Ok(Err(error));
    } else {
        let queue = commands.iter().map(|words| command(words)).chain([command(&["EXEC"])]);
        io::Write::write_all(client.stream(), &queue.collect::<Vec<_>>().concat())?;
        for index in 0..=commands.len() {
            reply = client.try_read()?;
            if let Value::Error(error) = &reply {
                // The next write uses other keys, so only an ASK about the list says where it goes.
                let is_beside = index > 0 && error.starts_with("ASK ");
                first_error.get_or_insert(if is_beside {
                    "TRYAGAIN".into()
                } else {
                    error.clone()
                });
            }
        }
    }
    if let Value::Error(error) = reply {
        return Ok(Err(first_error.unwrap_or(error)));
    }
    let length = reply.as_items().and_then(<[Value]>::first).unwrap_or(&reply).as_int();
    Ok(Ok(length.unwrap_or_else(|| panic!("a write gave {reply:?}")) as usize))
}

fn wait(client: &mut Client, replicas: usize) -> io::Result<usize> {
    let reply = client.try_call(&["WAIT", &replicas.to_string(), "50"])?;
    Ok(reply.as_int().unwrap_or(0) as usize)
}
