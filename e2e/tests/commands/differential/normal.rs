//! Removes from a reply what two correct servers need not agree on, and nothing else.

use slotwise_e2e::Value;

/// The fields of XINFO that hold a time, or describe the server's own structures.
const PRIVATE_FIELDS: &[&str] =
    &["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

pub fn normalise(command: &[String], mut reply: Value) -> Value {
    let names_only = command.iter().any(|word| word == "NOVALUES" || word == "NOSCORES");
    match (&*command[0], &mut reply) {
        (_, Value::Error(_)) => {}
        ("SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS" | "KEYS", reply) => {
            sort(reply, 1)
        }
        ("HGETALL", reply) => sort(reply, 2),
        ("SCAN" | "SSCAN", Value::Array(parts)) => sort(&mut parts[1], 1),
        ("HSCAN" | "ZSCAN", Value::Array(parts)) if names_only => sort(&mut parts[1], 1),
        ("HSCAN", Value::Array(parts)) => sort(&mut parts[1], 2),
        ("ZSCAN", Value::Array(parts)) => {
            sort(&mut parts[1], 2);
            read_scores(&mut parts[1]);
        }
        ("SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER", reply) => keep_shape(reply),
        ("XPENDING", Value::Array(rows)) if command.len() > 3 => forget_column(rows, 2),
        ("XINFO", reply) => forget_private_fields(reply),
        (name, reply) if name.starts_with('Z') || name == "EXEC" => unsign_zeros(reply),
        _ => {}
    }
    reply
}

/// How Valkey spells a score in ZSCAN depends on its encoding of the set.
fn read_scores(reply: &mut Value) {
    let Value::Array(items) = reply else { return };
    for score in items.iter_mut().skip(1).step_by(2) {
        *score = Value::Double(score.as_str().and_then(|text| text.parse().ok()).expect("a score"));
    }
}

/// So does whether a zero keeps its sign.
fn unsign_zeros(reply: &mut Value) {
    match reply {
        Value::Array(items) => items.iter_mut().for_each(unsign_zeros),
        Value::Bulk(text) if text == b"-0" => *text = b"0".into(),
        _ => {}
    }
}

/// A deadline in the past is a `del` event in Redis 7.2, and an `expired` event in Valkey.
pub fn event(parts: &[Value]) -> Value {
    let [channel, key] = [0, 1].map(|index| parts[index].as_str().expect("text"));
    Value::Simple(format!("{} {key}", channel.replace(":expired", ":del")))
}

/// Sorts a collection whose items go together in runs of `width`.
pub fn sort(reply: &mut Value, width: usize) {
    match reply {
        Value::Array(items) | Value::Set(items) => {
            let mut runs: Vec<_> = items.chunks(width).collect();
            runs.sort_by_key(|run| run[0].as_bytes());
            *items = runs.concat();
        }
        Value::Map(pairs) => pairs.sort_by(|a, b| a.0.as_bytes().cmp(&b.0.as_bytes())),
        _ => {}
    }
}

fn keep_shape(reply: &mut Value) {
    match reply {
        Value::Array(items) | Value::Set(items) => items.iter_mut().for_each(keep_shape),
        Value::Bulk(bytes) => bytes.clear(),
        Value::Double(score) => *score = 0.0,
        _ => {}
    }
}

fn forget_column(rows: &mut [Value], from_end: usize) {
    for row in rows {
        if let Value::Array(cells) = row {
            *cells.iter_mut().nth_back(from_end - 1).expect("a full row") = Value::Null;
        }
    }
}

fn forget_private_fields(reply: &mut Value) {
    let visit = |name: Option<&str>, value: &mut Value| match (name, value) {
        (Some(name), value) if PRIVATE_FIELDS.contains(&name) => *value = Value::Null,
        (Some("pending"), Value::Array(rows)) => forget_column(rows, 2),
        (_, value) => forget_private_fields(value),
    };
    match reply {
        Value::Map(pairs) => pairs.iter_mut().for_each(|(name, value)| visit(name.as_str(), value)),
        Value::Array(items) => {
            for index in 0..items.len() {
                let (before, rest) = items.split_at_mut(index);
                visit(before.last().and_then(Value::as_str), &mut rest[0]);
            }
        }
        _ => {}
    }
}
