//! Runs commands as a cluster client does.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, BufRead, IsTerminal};

use anyhow::{Context, Result, bail, ensure};
use slotwise_resp::{Value, words};

use crate::cluster::{Cluster, Member};
use crate::print;
use crate::tunnel::{Login, Tunnel};

const MOST_REDIRECTIONS: usize = 8;
/// After these, replies come unasked.
const ENDLESS: [&str; 4] = ["subscribe", "psubscribe", "ssubscribe", "monitor"];

struct Session<'a> {
    cluster: &'a Cluster<'a>,
    login: Login,
    member: &'a Member,
    tunnels: BTreeMap<&'a str, Tunnel>,
}

pub fn run(
    cluster: &Cluster,
    member: Option<String>,
    is_admin: bool,
    command: Vec<String>,
) -> Result<()> {
    let member = match member {
        Some(name) => cluster.member(&name)?,
        None => cluster
            .members
            .iter()
            .find(|member| member.is_primary())
            .context("there is no primary")?,
    };
    let login = Login::read(cluster, is_admin)?;
    let mut session = Session { cluster, login, member, tunnels: BTreeMap::new() };
    if !command.is_empty() {
        let command: Vec<Vec<u8>> = command.into_iter().map(Into::into).collect();
        ensure!(session.run(&command)?, "the command failed");
        return Ok(());
    }
    let (is_typed, mut is_clean) = (io::stdin().is_terminal(), true);
    let mut lines = io::stdin().lock().split(b'\n');
    loop {
        if is_typed {
            print(&format!("{}> ", session.member.name))?;
        }
        let Some(line) = lines.next() else { break };
        match words::split(&line?) {
            Ok(command) if command.is_empty() => {}
            Ok(command) if matches!(&command[0].to_ascii_lowercase()[..], b"quit" | b"exit") => {
                break;
            }
            Ok(command) => is_clean &= session.run(&command)?,
            Err(error) => is_clean = print(&format!("(error) {error}\n")).map(|()| false)?,
        }
    }
    ensure!(is_clean || is_typed, "a command failed");
    Ok(())
}

impl Session<'_> {
    fn tunnel(&mut self) -> Result<&mut Tunnel> {
        Ok(match self.tunnels.entry(&self.member.name) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Tunnel::open(self.cluster, self.member, &self.login)?)
            }
        })
    }

    /// Prints the reply, and gives false if it is an error.
    fn run(&mut self, command: &[Vec<u8>]) -> Result<bool> {
        let reply = self.call(command)?;
        print(&show(&reply, 0))?;
        let is_error = matches!(reply, Value::Error(_));
        if !is_error && ENDLESS.iter().any(|name| command[0].eq_ignore_ascii_case(name.as_bytes()))
        {
            loop {
                print(&show(&self.tunnel()?.read()?, 0))?;
            }
        }
        Ok(!is_error)
    }

    fn call(&mut self, command: &[Vec<u8>]) -> Result<Value> {
        for _ in 0..MOST_REDIRECTIONS {
            let reply = self.tunnel()?.call(command)?;
            let Value::Error(error) = &reply else { return Ok(reply) };
            let [kind @ ("MOVED" | "ASK"), _, target] = error.split(' ').collect::<Vec<_>>()[..]
            else {
                return Ok(reply);
            };
            self.member = self.cluster.member_at(target.rsplit_once(':').unwrap_or_default().0)?;
            if kind == "ASK" {
                self.tunnel()?.demand(&["ASKING"])?;
            }
        }
        bail!("the members keep redirecting to each other; try again")
    }
}

/// Text as it is, and other bytes escaped, so that no value can steer the terminal.
fn show(reply: &Value, indent: usize) -> String {
    if let Some(items) = reply.as_items().filter(|items| !items.is_empty()) {
        let item = |(index, item): (usize, &Value)| {
            let (margin, number) =
                (if index == 0 { 0 } else { indent }, format!("{}) ", index + 1));
            format!("{:margin$}{number}{}", "", show(item, indent + number.len()))
        };
        return items.iter().enumerate().map(item).collect();
    }
    let is_plain =
        |text: &&str| text.chars().all(|letter| !letter.is_control() || "\r\n\t".contains(letter));
    let text = match (reply, reply.as_bytes(), reply.as_int()) {
        (Value::Error(error), ..) => format!("(error) {error}"),
        (_, Some(bytes), _) => str::from_utf8(bytes)
            .ok()
            .filter(is_plain)
            .map_or_else(|| words::quote(bytes), Into::into),
        (_, _, Some(number)) => format!("(integer) {number}"),
        _ if reply.as_items().is_some() => "(empty array)".into(),
        (Value::Null | Value::NullArray, ..) => "(nil)".into(),
        (other, ..) => format!("{other:?}"),
    };
    text + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_replies_line_up_and_control_bytes_are_escaped() {
        let (reply, _) =
            Value::parse(b"*2\r\n*2\r\n:1\r\n$-1\r\n$2\r\n\x1bc\r\n").unwrap().unwrap();
        assert_eq!(show(&reply, 0), "1) 1) (integer) 1\n   2) (nil)\n2) \"\\x1bc\"\n");
    }
}
