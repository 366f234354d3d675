//! The settings whose value is several words.

use crate::kinds::{Kind, WRONG_COUNT, parse_memory};

/// A snapshot is due once both this much time has passed and this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

/// Bounds on the bytes waiting for a client. Zero is no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferLimit {
    pub hard: u64,
    pub soft: u64,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferLimits {
    pub normal: BufferLimit,
    pub replica: BufferLimit,
    pub pubsub: BufferLimit,
}

impl Default for BufferLimits {
    fn default() -> BufferLimits {
        BufferLimits {
            normal: BufferLimit { hard: 0, soft: 0, soft_seconds: 0 },
            replica: BufferLimit { hard: 256 << 20, soft: 64 << 20, soft_seconds: 60 },
            pubsub: BufferLimit { hard: 32 << 20, soft: 8 << 20, soft_seconds: 60 },
        }
    }
}

/// The words, whether they were given one by one or quoted together.
fn flatten<'a>(words: &[&'a str]) -> Vec<&'a str> {
    words.iter().flat_map(|word| word.split_ascii_whitespace()).collect()
}

pub(crate) struct Words;

impl Kind<Vec<String>> for Words {
    const SPLIT: bool = true;

    fn read(&self, words: &[&str], value: &mut Vec<String>) -> Result<(), String> {
        *value = flatten(words).into_iter().map(String::from).collect();
        Ok(())
    }

    fn show(&self, value: &Vec<String>) -> String {
        value.join(" ")
    }

    fn syntax(&self) -> String {
        "words".into()
    }
}

pub(crate) struct SavePoints;

impl Kind<Vec<SavePoint>> for SavePoints {
    const SPLIT: bool = true;

    fn read(&self, words: &[&str], value: &mut Vec<SavePoint>) -> Result<(), String> {
        let point = |pair: &[&str]| {
            let seconds = pair[0].parse().ok().filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: pair.get(1)?.parse().ok()? })
        };
        let points: Option<_> = flatten(words).chunks(2).map(point).collect();
        *value = points.ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> String {
        let points = value.iter().map(|point| format!("{} {}", point.seconds, point.changes));
        points.collect::<Vec<_>>().join(" ")
    }

    fn syntax(&self) -> String {
        "seconds changes ...".into()
    }
}

pub(crate) struct HostAndPort;

impl Kind<Option<(String, u16)>> for HostAndPort {
    const SPLIT: bool = true;

    fn read(&self, words: &[&str], value: &mut Option<(String, u16)>) -> Result<(), String> {
        *value = match flatten(words)[..] {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => None,
            [host, port] => Some((host.into(), port.parse().map_err(|_| "Invalid master port")?)),
            _ => return Err(WRONG_COUNT.into()),
        };
        Ok(())
    }

    fn show(&self, value: &Option<(String, u16)>) -> String {
        value.as_ref().map(|(host, port)| format!("{host} {port}")).unwrap_or_default()
    }

    fn syntax(&self) -> String {
        "host port".into()
    }

    fn lines(&self, value: &Option<(String, u16)>) -> Vec<Vec<String>> {
        value.iter().map(|(host, port)| vec![host.clone(), port.to_string()]).collect()
    }
}

pub(crate) struct LimitsByClass;

impl Kind<BufferLimits> for LimitsByClass {
    const SPLIT: bool = true;

    fn read(&self, words: &[&str], value: &mut BufferLimits) -> Result<(), String> {
        let words = flatten(words);
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *value;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => Err("Invalid client class specified in buffer limit configuration.")?,
            };
            *limit = match (parse_memory(hard), parse_memory(soft), seconds.parse()) {
                (Some(hard), Some(soft), Ok(soft_seconds)) => {
                    BufferLimit { hard, soft, soft_seconds }
                }
                _ => Err("Error in hard, soft or soft_seconds setting in buffer limit \
                          configuration.")?,
            };
        }
        *value = limits;
        Ok(())
    }

    fn show(&self, value: &BufferLimits) -> String {
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(|(class, BufferLimit { hard, soft, soft_seconds })| {
                format!("{class} {hard} {soft} {soft_seconds}")
            })
            .join(" ")
    }

    fn syntax(&self) -> String {
        "class hard soft seconds ...".into()
    }
}

/// Each line adds a user: a name, then ACL rules, which the server checks.
pub(crate) struct Users;

impl Kind<Vec<Vec<String>>> for Users {
    const SPLIT: bool = true;

    fn read(&self, words: &[&str], value: &mut Vec<Vec<String>>) -> Result<(), String> {
        let name = words.first().filter(|name| !name.is_empty()).ok_or(WRONG_COUNT)?;
        if name.contains(|letter: char| letter.is_ascii_whitespace()) {
            return Err("a user's name can't contain spaces".into());
        }
        if value.iter().any(|user| user[0] == *name) {
            return Err(format!("the user '{name}' is declared twice"));
        }
        value.push(words.iter().map(|&word| word.into()).collect());
        Ok(())
    }

    fn show(&self, value: &Vec<Vec<String>>) -> String {
        value.iter().map(|user| user.join(" ")).collect::<Vec<_>>().join("\n")
    }

    fn syntax(&self) -> String {
        "name rule ...".into()
    }

    fn lines(&self, value: &Vec<Vec<String>>) -> Vec<Vec<String>> {
        value.clone()
    }
}

/// Each line adds a command's old and new name.
pub(crate) struct Renames;

impl Kind<Vec<(String, String)>> for Renames {
    const SPLIT: bool = true;

    fn read(&self, words: &[&str], value: &mut Vec<(String, String)>) -> Result<(), String> {
        let &[old, new] = words else { return Err(WRONG_COUNT.into()) };
        value.push((old.into(), new.into()));
        Ok(())
    }

    fn show(&self, value: &Vec<(String, String)>) -> String {
        value.iter().map(|(old, new)| format!("{old} {new}")).collect::<Vec<_>>().join("\n")
    }

    fn syntax(&self) -> String {
        "old new".into()
    }

    fn lines(&self, value: &Vec<(String, String)>) -> Vec<Vec<String>> {
        value.iter().map(|(old, new)| vec![old.clone(), new.clone()]).collect()
    }
}
